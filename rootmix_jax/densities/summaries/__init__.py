"""Scores and summaries of one scalar density on the line, from its tail masses and its quantiles."""
