"""Paths, files and tables, through Spark."""
