"""Logs whose truth is known, for trying the estimators."""
