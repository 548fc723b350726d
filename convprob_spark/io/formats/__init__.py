"""File formats, and how to detect them and their layouts."""
