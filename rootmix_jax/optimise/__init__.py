"""Constrained minimisation, and its derivative."""
