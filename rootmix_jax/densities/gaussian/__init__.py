"""The parts of Gaussian roots and mixtures: their fields, their checks, and the algebra of beliefs."""
