"""Files and folders on any file system, and how to replace them without losing anything."""
