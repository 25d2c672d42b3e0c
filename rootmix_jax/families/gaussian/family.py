"""Gaussian root mixtures as a family to search, and their default bounds."""

import math
from collections.abc import Iterator
from typing import Any, Literal, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.base import Root
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.densities.pair_list import PairList
from rootmix_jax.families.family import Chart, Family, bound_rules, default_resolution
from rootmix_jax.families.gaussian.chart import GaussianChart, eased_limits
from rootmix_jax.families.gaussian.sparse_chart import SparseChart
from rootmix_jax.families.gaussian.starts import stated_masses
from rootmix_jax.inputs import Rule, as_floats, replaced
from rootmix_jax.kernels import small_matrices
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.base import Shape
from rootmix_jax.units.scaling import Scaling

MAX_PAIR_NUMBERS = 2 * 10**7
"""The most numbers in the expanded mixture's covariances, which every step of a solve computes."""

_REACH = 10.0
_REACH_PAST_FARTHEST = 4.0
"""In scales: where a Gaussian has no mass left, and room for a tail beyond the farthest place named."""


class GaussianFamily(Family):
    """Gaussian root mixtures, whose squares are ordinary Gaussian mixtures.

    Args:
        covariance: "full", "diagonal" or "spherical". The last two are cheaper in many dimensions.
        resolution: the least standard deviation of a root component, in any direction.
        reach: how far from the centre a root component may sit, and its greatest standard deviation.
        pairs: a list from `root.pairs(...)`, for hundreds or thousands of components. A step then costs
            O(pairs). The search starts at that root, and changes its weights freely but its components only a
            little, so the list takes the place of the other arguments.

    Both bounds are in the caller's units, as one number or one for each axis. By default they follow from
    the specifications, and are eased if those cannot otherwise be met. A bound that is given is never eased.

    >>> import rootmix_jax as rmx
    >>> family = rmx.GaussianFamily(resolution=0.05, reach=8.0)
    """

    covariance: str = eqx.field(static=True)
    resolution: Float[Array, "*event"] | None
    reach: Float[Array, "*event"] | None
    pairs: PairList | None
    _in_use: Float[Array, ""] | None = eqx.field(default=None, repr=False)
    """If set, how many components act. It is a number, so all such sizes share one compiled solve."""

    def __init__(
        self,
        covariance: Literal["full", "diagonal", "spherical"] = "full",
        resolution: ArrayLike | None = None,
        reach: ArrayLike | None = None,
        *,
        pairs: PairList | None = None,
    ):
        if not isinstance(covariance, str) or covariance not in ("full", "diagonal", "spherical"):
            raise ValueError(
                f'`covariance` must be "full", "diagonal" or "spherical", got {covariance!r:.80}'
            )
        if pairs is not None:
            _check_pairs(pairs, is_alone=covariance == "full" and resolution is None and reach is None)
        self.covariance, self.pairs, self._in_use = covariance, pairs, None
        self.resolution = None if resolution is None else as_floats(resolution, "resolution")
        self.reach = None if reach is None else as_floats(reach, "reach")
        shapes = {bound.shape for bound in self._given().values()} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise ValueError(
                f"`resolution` and `reach` must be one number or one an axis, got shapes {shapes}"
            )

    def _given(self) -> dict[str, Array]:
        bounds = {"resolution": self.resolution, "reach": self.reach}
        return {name: bound for name, bound in bounds.items() if bound is not None}

    def rules(self) -> Iterator[Rule]:
        return bound_rules(self.resolution, self.reach)

    @property
    def grows(self) -> bool:
        return self.pairs is None

    def required_event_shape(self) -> Shape | None:
        if self.pairs is not None:
            return self.pairs._root.event_shape
        return max((bound.shape for bound in self._given().values()), default=()) or None

    def check(self, components: int, event_shape: Shape, init: Root | None) -> None:
        numbers = math.prod(event_shape) ** (2 if self.covariance == "full" else 1)
        limit = (math.isqrt(8 * (MAX_PAIR_NUMBERS // numbers) + 1) - 1) // 2
        if self.pairs is not None:
            _check_sizes(self.pairs, components, event_shape, init)
        elif components > limit:
            raise ValueError(f"`components` is {components}, above the limit of {limit} in this dimension")
        if init is not None and not isinstance(init, GaussianRootMixture):
            raise TypeError(
                f"`init` must be a Gaussian root mixture for this family, got {type(init).__name__}"
            )
        if init is not None and (init.weights.ndim > 1 or len(init.weights) > components):
            raise ValueError(
                f"`init` must be one root of at most `components` = {components}, got weights of shape "
                f"{init.weights.shape}"
            )

    def inherited(self) -> None:
        return None

    def truncated(self, components: int) -> "GaussianFamily | None":
        return replaced(self, _in_use=np.array(float(components))) if self.grows else None

    def example(self, components: int, event_shape: Shape) -> GaussianMixture:
        size = components * (components + 1) // 2 if self.pairs is None else len(self.pairs.first)
        unit = np.eye(event_shape[0]) if event_shape else np.ones(())
        covariances = np.broadcast_to(unit, (size, *unit.shape))
        return GaussianMixture(np.full(size, 1 / size), np.zeros((size, *event_shape)), covariances)

    def adjusted(self, scaling: Scaling) -> Scaling:
        scale = scaling.scale
        if self.pairs is not None:
            listed = self.pairs._root.expand(self.pairs)
            centre = jnp.where(scaling.is_located, scaling.centre, listed.mean())
            return scaling._replace(centre=centre, scale=positive_or(scale, jnp.sqrt(listed.variance())))
        if self.reach is not None:
            scale = positive_or(scale, self.reach / math.sqrt(2))
        if self.covariance == "spherical":
            scale = jnp.broadcast_to(scale.max(), scale.shape)
        return scaling._replace(scale=scale)

    def chart(self, scaling: Scaling, components: int, event_shape: Shape) -> Chart:
        if self.pairs is not None:
            centre, scale = scaling.centre.reshape(event_shape), scaling.scale.reshape(event_shape)
            return SparseChart(self.pairs, self.pairs._root._in_units(centre, scale))
        scale, hints = scaling.scale, scaling.hints
        correlation = hints.correlations[0] if hints.correlations else None
        if self.resolution is None:
            resolution = default_resolution(scaling)
            if correlation is not None:
                # 1 / sqrt(tr C⁻¹) is at most the standard deviation in the thinnest direction.
                resolution = jnp.minimum(
                    resolution, 1 / jnp.linalg.norm(small_matrices.whitening(correlation)[0])
                )
        else:
            resolution = self.resolution / scale
        if self.reach is None:
            reach = jnp.maximum(_REACH, scaling.extent / scale + _REACH_PAST_FARTHEST)
            reach = jnp.maximum(reach, _REACH * resolution)
        else:
            reach = self.reach / scale
            resolution = jnp.minimum(resolution, reach / _REACH) if self.resolution is None else resolution
        is_default = self.resolution is None, self.reach is None
        return GaussianChart(
            eased_limits(resolution, reach, is_default, self.covariance == "spherical"),
            jnp.zeros((), jnp.int32),
            stated_masses(scaling),
            correlation,
            None if self._in_use is None else cast(Any, np.arange(components) < self._in_use),
            components=components,
            event_shape=event_shape,
            covariance=self.covariance if math.prod(event_shape) > 1 else "diagonal",
            gaussian_suffices=not hints.beyond_covariance,
        )


def _check_pairs(pairs: PairList, is_alone: bool) -> None:
    if not isinstance(pairs, PairList):
        raise TypeError(f"`pairs` must come from `root.pairs(...)`, got {type(pairs).__name__}")
    if pairs.first.ndim > 1:
        raise ValueError("`pairs` must be one list; use `vmap` for a batch")
    if not is_alone:
        raise ValueError(
            "`pairs` holds the components near those of its root, so `covariance`, `resolution` and `reach` "
            "cannot be given with it"
        )


def _check_sizes(pairs: PairList, components: int, event_shape: Shape, init: Root | None) -> None:
    if components != pairs.components:
        raise ValueError(f"`components` must be {pairs.components}, as in `pairs`, got {components}")
    if event_shape != pairs._root.event_shape:
        raise ValueError(f"`init` must have event shape {pairs._root.event_shape}, as in `pairs`")
    if isinstance(init, GaussianRootMixture) and init.weights.shape != (components,):
        raise ValueError(
            f"`init` must be one root of {components} components, as in `pairs`, got weights of shape "
            f"{init.weights.shape}"
        )
