"""From specifications to a centre and a scale."""
