"""Pictures of solutions. They need the `plot` extra, take and return axes, and never call `show`."""

from rootmix_jax.plot.descent import convergence
from rootmix_jax.plot.fans import fan
from rootmix_jax.plot.solutions import density

__all__ = ["convergence", "density", "fan"]
