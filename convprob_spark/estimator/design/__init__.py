"""Terms, and blocks of clicks as design matrices."""
