"""From specifications to a solution: units, families, the Lagrangian loop, derivatives."""
