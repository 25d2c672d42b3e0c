"""Hat functions on a bounded support."""
