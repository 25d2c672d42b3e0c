"""The entry point: from a call to a checked `Solution`."""
