"""What a user can state about a density. Knows densities, never the solver."""
