"""Reading and writing: file formats, sources, outputs and storage."""
