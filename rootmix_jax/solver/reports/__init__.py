"""What a solution says of itself: its table, its notes and the cause of a failure. All on the host."""
