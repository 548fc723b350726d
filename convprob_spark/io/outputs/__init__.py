"""Writing tables, models and pages. An old output stays until the new one is complete."""
