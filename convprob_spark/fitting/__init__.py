"""From raw blocks on any engine to a fitted model. No Spark."""
