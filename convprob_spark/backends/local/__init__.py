"""The backend for one machine: Arrow readers and writers, and a pool of threads. It needs no Java."""
