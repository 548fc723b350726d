"""What is unusual in a log: a broken feed, a surge, or a rate that has shifted. docs/changes.md gives the method."""
