"""What can be searched: one folder or file for each family of roots."""
