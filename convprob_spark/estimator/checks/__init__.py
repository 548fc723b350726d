"""Errors and warnings about a log that can be fitted, but should not be trusted."""
