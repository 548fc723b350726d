"""The way out for every command: tables, models and pages. An old output stays until the new one is whole."""
