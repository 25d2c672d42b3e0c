"""Measurements of speed, memory and reliability."""
