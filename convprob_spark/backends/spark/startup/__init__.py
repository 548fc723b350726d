"""Starting a Spark session, and checking its executors."""
