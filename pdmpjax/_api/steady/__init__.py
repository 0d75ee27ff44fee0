"""Finding how long a process takes to forget its start."""
