"""Densities on the normal scores w = Φ⁻¹(G(x)) of a reference G."""
