"""From Arrow batches of raw columns to compact blocks, and the kernels that work on them. No Spark."""
