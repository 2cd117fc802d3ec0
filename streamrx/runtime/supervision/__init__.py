"""Starting worker processes, watching them, and recovering from faults."""
