"""Choosing curves, interactions and ridges."""
