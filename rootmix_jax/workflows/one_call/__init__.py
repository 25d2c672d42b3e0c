"""Quantiles, bins or moments in one call each, with the defaults that suit them."""
