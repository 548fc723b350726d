"""The models other than the delay, and their standard errors."""
