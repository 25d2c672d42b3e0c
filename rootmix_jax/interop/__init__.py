"""Conversions to and from other libraries, whose imports are optional and lazy."""
