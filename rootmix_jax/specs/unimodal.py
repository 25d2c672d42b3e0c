"""One mode, as a specification."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import xp
from rootmix_jax.inputs import Rule, as_floats, namespace
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Shape, Spec
from rootmix_jax.specs.hints import NOMINAL_MASS, Hints, LocalMasses
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.statement.peak import Peak
from rootmix_jax.statement.profile import BELOW_TOP, covering_points, finite_logs, peak_of
from rootmix_jax.statement.standardised import Standardised

LOOSENING = "loosen them"
"""A report replaces this by the way to do so in the caller's own call."""
_POINTS = 192
"""Of collocation. Each is a constraint in every step of the augmented Lagrangian."""
_LEAST_SLOPE = 0.02
"""Of log f in standard units, at the collocation points: a margin against a rise between them."""


class Unimodal(Spec):
    """A scalar density rises to one mode and then falls, with no other bump however far or small.

    Args:
        mode: where it is. By default it is found.

    What is `achieved` is the place of the mode.

    >>> import rootmix_jax as rmx
    >>> forecast = [rmx.Quantile([0.1, 0.5, 0.9], [1.0, 2.0, 5.0]), rmx.Unimodal()]
    >>> first_axis_peaks_at_two = rmx.Along(0, rmx.Unimodal(2.0))
    """

    mode: Float[Array, ""] | None
    target: None = None

    is_local: ClassVar[bool] = True
    needs_grid: ClassVar[bool] = True
    runs_on_numpy: ClassVar[bool] = True

    def __init__(self, mode: ArrayLike | None = None):
        self.mode = None if mode is None else as_floats(mode, "mode")
        self.target = None
        if self.mode is not None and self.mode.ndim:
            raise ValueError(
                f"Unimodal: `mode` must be one number, got shape {self.mode.shape}. "
                "Along(axis, Unimodal(mode)) speaks of one axis of a vector"
            )

    def rules(self) -> Iterator[Rule]:
        if self.mode is not None:
            yield Rule(namespace(self.mode).isfinite(self.mode), "Unimodal: `mode` must be finite", self.mode)

    def event_shapes(self) -> dict[Shape, Shape]:
        return {(): ()}

    def count(self, event_shape: Shape) -> int:
        return int(self.mode is not None)

    def has_bands(self) -> bool:
        return True

    def remedy(self) -> str:
        return f"the others may need a second mode, as noisy numbers often do: {LOOSENING}"

    def conflict(self, known: Statistics) -> str:
        """A bin's mean density cannot be below those of a bin on its left and a bin on its right."""
        parts = [np.broadcast_arrays(*part[:3]) for part in known.quantiles]
        p, lower, upper = (np.concatenate([x[k].ravel() for x in parts]).astype(float) for k in range(3))
        p, lower, upper = (column[np.argsort(p)] for column in (p, lower, upper))
        with np.errstate(divide="ignore", invalid="ignore"):
            least = np.nan_to_num(np.diff(p) / (upper[1:] - lower[:-1]))
            most = np.diff(p) / np.maximum(lower[1:] - upper[:-1], 0.0)
        before, after = np.maximum.accumulate(least), np.maximum.accumulate(least[::-1])[::-1]
        if self.mode is not None:  # It serves as the higher bin for those wholly to one side of it.
            before = np.where(lower[:-1] >= float(self.mode), np.inf, before)
            after = np.where(upper[1:] <= float(self.mode), np.inf, after)
        majorant = np.minimum(before, after)
        if not (is_valley := most < majorant * (1 - BELOW_TOP)).any():
            return ""
        first = is_valley.argmax()
        return f"the quantiles leave a valley between p = {p[first]:.4g} and {p[first + 1]:.4g}"

    def hints(self, event_shape: Shape) -> Hints:
        if self.mode is None:
            return Hints()
        x = xp.reshape(self.mode, (1, 1))
        place = LocalMasses(x, x, xp.ones((1, 1), bool), 0 * x + NOMINAL_MASS, 0 * x)
        return Hints(local_masses=(place,))

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, ""]:
        return peak_of(candidate.mixture, Standardised(frame.centre, frame.scale), None)[0]

    def constraint(self, frame: Frame) -> Constraint:
        mode, zeros = None if self.mode is None else frame.standardise(self.mode), jnp.zeros(_POINTS)
        return Constraint(Partial(_rises, mode), zeros - jnp.inf, zeros)

    def needs(self) -> set[int]:
        return set()

    def condition(self, frame: Frame) -> Peak:
        return Peak(self.mode)


class Mode(Unimodal):
    """States nothing, and achieves the mode. It stands in a solution where one peak was only preferred."""

    def __init__(self):
        super().__init__()

    def has_bands(self) -> bool:
        return False

    def remedy(self) -> str:
        return ""

    def conflict(self, known: Statistics) -> str:
        return ""

    def constraint(self, frame: Frame) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        return None

    def condition(self, frame: Frame) -> Peak:
        return Peak(is_preferred=xp.array(False))


def _rises(mode: Array | None, candidate: Candidate) -> Float[Array, " M"]:
    """How much the density rises on the way out from its mode, stated or not."""
    if candidate.is_final:
        _, dip = peak_of(candidate.mixture, Standardised(jnp.zeros(()), jnp.ones(())), mode)
        return jnp.full(_POINTS, dip)
    z = covering_points(candidate.mixture, _POINTS, is_exact=True)
    heights = finite_logs(candidate.log_prob(z))
    slopes, middles = jnp.diff(heights) / positive_or(jnp.diff(z), 1.0), z[1:] / 2 + z[:-1] / 2
    if mode is None:
        mode, top, at_mode = z[heights.argmax()], heights.max(), 0.0
    else:
        top, slope = jax.value_and_grad(candidate.log_prob)(mode)
        at_mode = abs(slope) - _LEAST_SLOPE / 10
    outwards = jnp.where((z[:-1] < mode) & (mode < z[1:]), 0.0, jnp.sign(middles - mode))
    # The margin vanishes within about 0.1 of max log f, where the slope must pass through zero.
    depths = jnp.clip(top - jnp.maximum(heights[1:], heights[:-1]), 0.0, 1.0)
    rises = jnp.arcsinh(outwards * slopes) + abs(outwards) * _LEAST_SLOPE * jnp.tanh(10 * depths)
    return jnp.append(rises, at_mode)
