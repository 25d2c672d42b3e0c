"""A scalar problem as data, and its way to the convex core. It knows no specification, family or unit."""
