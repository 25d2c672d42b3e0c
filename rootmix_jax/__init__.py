"""The smoothest density that meets your specifications, as a Gaussian mixture."""
