"""The backend for scale: classic Spark and Spark Connect. Apart from ``ml``, only this package imports pyspark."""
