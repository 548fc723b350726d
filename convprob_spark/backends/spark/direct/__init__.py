"""A faster route for Parquet and Delta on a mounted disk: executors read and write the files with Arrow."""
