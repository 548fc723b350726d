"""Grading the product on a user's own past."""
