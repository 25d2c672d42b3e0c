"""Quadrature, roots and minima for functions that are monotone in pieces, and may have kinks and jumps."""
