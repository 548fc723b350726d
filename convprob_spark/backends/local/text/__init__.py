"""Reading and writing CSV and JSON on one machine."""
