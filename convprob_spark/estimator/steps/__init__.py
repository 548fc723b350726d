"""From raw blocks to a fitted model."""
