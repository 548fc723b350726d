"""Blocks held by Spark between passes."""
