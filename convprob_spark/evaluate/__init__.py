"""Trying the estimators: on simulated logs whose truth is known, and on a user's own past."""
