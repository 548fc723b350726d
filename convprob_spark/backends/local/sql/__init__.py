"""Spark SQL conditions, translated for DuckDB. Only what the two are known to compute alike is translated."""
