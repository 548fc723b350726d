"""File formats: how to tell them and their layouts, and how a backend is told what to read or write."""
