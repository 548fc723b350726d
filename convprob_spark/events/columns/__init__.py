"""Finding a column, and reading it as text, numbers, levels or money."""
