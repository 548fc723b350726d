"""The fitted model as plain data: its predictions, its summary and its file format. No Spark."""
