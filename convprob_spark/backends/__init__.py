"""A backend moves data and decides nothing about it. There are two: ``local`` and ``spark``."""
