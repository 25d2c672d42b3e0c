"""The interfaces of a mixture and of a root. Public methods check arguments, compile and map over batches.

A family supplies the private primitives, each written for one density and for arguments already checked.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.backend.compiler import unoptimised_jit
from rootmix_jax.densities.arguments import as_orders, check_bounds, precision_advice
from rootmix_jax.densities.batching import compiled, nan_if_failed, over_batch
from rootmix_jax.densities.density import Density
from rootmix_jax.densities.eager import FEW_POINTS, MANY_POINTS, is_eager, result_dtype
from rootmix_jax.densities.summaries import extrema, integrals, rounded
from rootmix_jax.inputs import Rule, as_count, enforce, is_traced, namespace
from rootmix_jax.kernels.line import log_abs
from rootmix_jax.kernels.moments import Order
from rootmix_jax.kernels.monotone.search import as_root, first_float
from rootmix_jax.kernels.per_device import per_device
from rootmix_jax.kernels.promotion import standard_promotion

PointFunction = Callable[[Array], Array]


class Pieces(NamedTuple):
    """The local parts of a density. A scalar one counts as D = 1."""

    places: Float[Array, "K D"]
    masses: Float[Array, " K"]
    stds: Float[Array, "K D"]
    resolutions: Float[Array, "K D"]
    """The standard deviations of root components that can render each."""


class Mixture(Density):
    """A density in the paper's mixture space, where specifications are evaluated."""

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent draws of shape `(*shape, *event_shape)`, with implicit reparameterisation gradients."""
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        sizes = tuple(as_count(size, "shape", least=0) for size in sizes)
        if is_eager(self, key):
            dtype = result_dtype(self, ())
            levels = _level_sampler()(key, self.batch_shape + sizes, dtype)
            return self._call(type(self)._draws_at, levels, paired=True, dtype=dtype)
        return _sampler(self._is_brief(math.prod(sizes), key))(self, key, sizes)

    @abc.abstractmethod
    def mean(self) -> Float[Array, "*event"]:
        """E[x]."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, "*event"]:
        """The variance of each axis."""

    @abc.abstractmethod
    def covariance(self) -> Float[Array, "..."]:
        """The covariance matrix, or the variance of a scalar density."""

    @abc.abstractmethod
    def entropy(self) -> Float[Array, ""]:
        """−∫ f log f in nats."""

    def moment(self, order: Any, central: bool = False) -> Float[Array, "..."]:
        """E[∏ xₐ^orderₐ], or the same about the mean.

        `order` holds whole numbers, has shape `(..., *event_shape)` and cannot be traced.
        """
        orders, shape = as_orders(order, self.event_shape)
        return self._shaped_moments(orders=orders, shape=shape, central=bool(central))

    def probability(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """The mass of intervals or boxes. Bounds broadcast to `(..., *event_shape)` and may be infinite."""
        return compiled(type(self)._mass_inside)(self, *self._as_bounds(lower, upper))

    def probability_outside(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """One minus `probability`, keeping its relative accuracy when it is small."""
        return compiled(type(self)._mass_outside)(self, *self._as_bounds(lower, upper))

    def cdf(self, x: ArrayLike, *, paired: bool = False) -> Float[Array, "..."]:
        """The mass below `x`, for a scalar density. With `paired`, density i takes only `x[i]`."""
        self._require_scalar("cdf")
        return self._evaluate(type(self)._tail_mass, x, "x", paired, above=False)

    def sf(self, x: ArrayLike, *, paired: bool = False) -> Float[Array, "..."]:
        """The mass above `x`, for a scalar density. With `paired`, density i takes only `x[i]`."""
        self._require_scalar("sf")
        return self._evaluate(type(self)._tail_mass, x, "x", paired, above=True)

    def quantile(self, p: ArrayLike, *, paired: bool = False) -> Float[Array, "..."]:
        """The inverse of `cdf`, differentiable in `p` and in the mixture. `paired` is as for `cdf`."""
        self._require_scalar("quantile")
        return self._evaluate(type(self)._quantile, self._as_levels(p), "p", paired)

    def crps(self, y: ArrayLike, paired: bool = False) -> Float[Array, "..."]:
        """The continuous ranked probability score ∫ (F(x) − [x ≥ y])² dx of outcomes `y`. Lower is better.

        With `paired`, density i takes only `y[i]`.
        """
        self._require_line("crps")
        return self._answer("crps", type(self)._crps, self._as_points(y, "y", paired), paired=paired)

    def mean_between(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """E[x | lower < x ≤ upper], and NaN for an interval without mass. Bounds may be infinite."""
        self._require_line("mean_between")
        return self._answer("mean_between", integrals.mean_between, *self._as_bounds(lower, upper))

    def lorenz(self, p: ArrayLike) -> Float[Array, "..."]:
        """The share of the total that the lowest share `p` of the population holds.

        Like `gini`, it needs values that are not negative, and a finite mean.
        """
        self._require_line("lorenz")
        return self._answer("lorenz", integrals.lorenz, self._as_levels(p))

    def gini(self) -> Float[Array, ""]:
        """The Gini coefficient E|x − x′| / (2 E[x]).

        Negative values or an infinite mean raise `ValueError`, or give NaN in a batch and under `jit`.
        """
        self._require_line("gini")
        return self._answer("gini", integrals.gini)

    def mode(self) -> Float[Array, ""]:
        """The highest point of the density, or the heaviest point mass if there is one."""
        self._require_line("mode")
        return self._call(extrema.mode)

    def interval(self, mass: ArrayLike) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The shortest closed interval that holds at least `mass`, as (lower, upper)."""
        self._require_line("interval")
        mass = self._as_array(mass, "mass")
        if not is_traced(mass):
            enforce(
                [Rule((np.asarray(mass) > 0) & (np.asarray(mass) <= 1), "`mass` must lie in (0, 1]", mass)]
            )
        return self._call(extrema.interval, mass, most_points=FEW_POINTS)

    def pmf(self, k: ArrayLike, step: ArrayLike = 1.0, paired: bool = False) -> Float[Array, "..."]:
        """The mass that rounds to `k`: that of (k − step / 2, k + step / 2].

        With `paired`, density i takes only `k[i]`.
        """
        self._require_line("pmf")
        k, step = self._as_points(k, "k", paired), self._as_step(step)
        if not is_traced((k, step)):
            with np.errstate(invalid="ignore"):
                is_resolved = rounded.cell(np.asarray(k), np.asarray(step))[2]
            enforce([Rule(is_resolved, f"`k` so large beside `step` {precision_advice(k.dtype)}", k)])
        steps = namespace(step).broadcast_to(step, self.batch_shape if paired else ())
        return self._call(rounded.mass, k, steps, paired=paired)

    def log_pmf(self, k: ArrayLike, step: ArrayLike = 1.0, paired: bool = False) -> Float[Array, "..."]:
        """The logarithm of `pmf`. It is finite for every count within the support, however far out."""
        self._require_line("log_pmf")
        k, step = self._as_points(k, "k", paired), self._as_step(step)
        steps = namespace(step).broadcast_to(step, self.batch_shape if paired else ())
        return self._call(rounded.log_mass, k, steps, paired=paired, most_points=MANY_POINTS // 16)

    def expectation(self, fn: PointFunction, *, refined: bool = False) -> Float[Array, "..."]:
        """E[fn(x)] by deterministic cubature. `refined` is a finer rule.

        `fn` is a JAX function of one point, which always lies within the support.
        """
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of one point, got {fn!r:.80}")
        return over_batch(lambda one: one._expectation(lambda x: xp.asarray(fn(x)), refined), self)

    @abc.abstractmethod
    def _moments(self, *, orders: tuple[Order, ...], central: bool) -> Float[Array, " M"]: ...

    @abc.abstractmethod
    def _mass_inside(self, lower: Array, upper: Array) -> Array: ...

    @abc.abstractmethod
    def _mass_outside(self, lower: Array, upper: Array) -> Array: ...

    @abc.abstractmethod
    def _tail_mass(self, x: Array, *, above: bool) -> Array: ...

    @abc.abstractmethod
    def _quantile(self, p: Array) -> Array: ...

    @abc.abstractmethod
    def _expectation(self, fn: PointFunction, refined: bool, cost: int = 1) -> Array:
        """`fn` needs `cost` numbers of memory for each point."""

    @property
    def _gaussians(self) -> tuple[Array, Array, Array] | None:
        """If it is a Gaussian mixture: its weights, means and covariances."""
        return None

    @property
    def _kinks(self) -> Array | tuple[()]:
        """The places where a scalar density is not smooth."""
        return ()

    @property
    def _peaks(self) -> tuple[Array, Array]:
        """The ends of cells with peaks that may hold too little mass for a grid of quantiles to find."""
        kinks = xp.asarray(self._kinks, self._first_field.dtype)
        return kinks, kinks

    @property
    def _cuts(self) -> int:
        """The most subdivisions in adaptive quadrature. A derivative evaluates all of them, used or not."""
        return 40

    @property
    def _jumps(self) -> Array | None:
        """Where there may be a point mass, apart from the ends of the support."""
        return None

    def _far_log_prob(self, x: Array) -> Array:
        """`_log_prob`, or an estimate where that is −∞ only because it is too far out to find."""
        return self._log_prob(x)

    def _for_searches(self) -> "Mixture":
        """The same density, in the form whose `_tails` are quickest to take many times."""
        return self

    def _landmarks(self, levels: Array) -> Array:
        """Rough quantiles at levels that are symmetric about ½. Those at 0 and 1 enclose all the mass."""
        return self._quantile(levels)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        """The masses below and above."""
        return self._tail_mass(x, above=False), self._tail_mass(x, above=True)

    def _tail_and_pdf(self, x: Float[Array, " P"], is_upper: Array) -> tuple[Array, Array]:
        """The mass above or below each finite point, and the density there."""
        below, above = self._tails(x)
        return xp.where(is_upper, above, below), self._pdf(x)

    def _upper_quantile(self, q: Array) -> Array:
        """The point with a mass 0 < q < 1 above it, also where 1 − q would round to one."""
        fixed, level = stop_gradient((self, q))
        far = xp.full_like(q, xp.finfo(q.dtype).max / 16)
        x = first_float(lambda x: fixed._tail_mass(x, above=True) <= level, -far, far)
        return as_root(lambda x: q - self._tail_mass(x, above=True), x)

    def _point_beyond(self, tail: Array, is_upper: Array) -> Array:
        """The point with a mass 0 < tail ≤ ½ below it, or above it."""
        return xp.where(is_upper, self._upper_quantile(tail), self._quantile(tail))

    def _crps(self, y: Array) -> integrals.Answer:
        return integrals.crps(self, y)

    def _crps_as_base(self, transformed: Any, y: Array) -> integrals.Answer:
        """The CRPS of a `TransformedMixture` whose base this is."""
        return integrals.crps(transformed, y)

    def _draws(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Unlike the other primitives this takes a whole batch, so that each density gets its own draws."""
        return self.quantile(_levels(key, self.batch_shape + shape, self._first_field.dtype), paired=True)

    def _draws_at(self, levels: Array, *, dtype: Any) -> Array:
        """The draws of one density that these uniform ones stand for, to be rounded to `dtype`."""
        return self._quantile(levels)

    @compiled
    def _shaped_moments(self, *, orders: tuple[Order, ...], shape: tuple[int, ...], central: bool) -> Array:
        return self._moments(orders=orders, central=central).reshape(shape)

    def _require_scalar(self, method: str) -> None:
        if self.event_shape:
            raise ValueError(f"`{method}` needs a scalar density; take `marginal(axis)` or `project` first")

    def _require_line(self, method: str) -> None:
        self._require_scalar(method)
        if self._turn is not None:
            raise ValueError(f"`{method}` needs a density on the line, and this one is on a circle")

    def _answer(self, method: str, fn: Callable[..., Any], *arguments: Array, paired: bool = False) -> Array:
        """Values that may not exist. One concrete density then raises, and others have NaN."""
        answer = self._call(fn, *arguments, paired=paired, most_points=FEW_POINTS)
        if not self.batch_shape and not is_traced(answer) and (cause := jax.device_get(answer).cause()):
            raise ValueError(f"`{method}` {cause}")
        return answer.values

    def _as_step(self, step: ArrayLike) -> Float[Array, ""]:
        step = self._per_axis(step, "step")
        if not is_traced(step):
            enforce([Rule(np.isfinite(step) & (np.asarray(step) > 0), "`step` must be positive", step)])
        return step

    def _as_levels(self, p: ArrayLike) -> Float[Array, "..."]:
        p = self._as_array(p, "p")
        if not is_traced(p):
            enforce([Rule((np.asarray(p) >= 0) & (np.asarray(p) <= 1), "`p` must lie in [0, 1]", p)])
        return p

    def _as_bounds(self, lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
        bounds = self._as_array(lower, "lower"), self._as_array(upper, "upper")
        check_bounds(*bounds, self.event_shape)
        return bounds


def _levels(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    # Level 0 would land on an end of the support, where the density may be zero.
    return xp.maximum(jax.random.uniform(key, shape, dtype), xp.finfo(dtype).eps / 2)


@functools.cache
def _level_sampler() -> Callable[..., Array]:
    return unoptimised_jit(_levels, ("shape", "dtype"))


@functools.cache
def _sampler(is_brief: bool) -> Callable[..., Array]:
    return (unoptimised_jit if is_brief else jax.jit)(_sample, static_argnames="shape")


@standard_promotion
def _sample(mixture: Mixture, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return nan_if_failed(per_device(lambda one, key: one._draws(key, shape), mixture, key), mixture)


class Tandem(NamedTuple):
    """Both sides of the paper's tandem processing, from one pass over the pairs of a root."""

    mixture: Mixture
    axis_fisher: Float[Array, "*event"]
    """The diagonal of the Fisher matrix."""
    log_mass: Float[Array, ""]
    """log Z, with Z = ∫ r²."""


class Root(Density):
    """A root mixture r, which stands for the density r² / Z."""

    def amplitude(self, x: ArrayLike) -> Float[Array, "..."]:
        """r(x) itself, not normalised."""
        return self._evaluate(type(self)._amplitude, x, "x", False)

    def log_amplitude(self, x: ArrayLike) -> Float[Array, "..."]:
        """log |r(x)|."""
        return self._evaluate(type(self)._log_amplitude, x, "x", False)

    @abc.abstractmethod
    def tandem(self) -> Tandem:
        """The mixture, the Fisher information of each axis and the mass, together."""

    @abc.abstractmethod
    def expand(self) -> Mixture:
        """The normalised mixture r² / Z."""

    @abc.abstractmethod
    def fisher_matrix(self) -> Float[Array, "..."]:
        """∫ ∇f ∇fᵀ / f, a number for a scalar density."""

    @abc.abstractmethod
    def _amplitude(self, x: Array) -> Array: ...

    @property
    @abc.abstractmethod
    def _log_mass(self) -> Float[Array, ""]:
        """log Z."""

    def _notes(self) -> Iterator[str]:
        """Sentences on what this root does to its density, if that is not plain. The values are concrete."""
        yield from ()

    def _log_amplitude(self, x: Array) -> Array:
        return log_abs(self._amplitude(x))

    def _log_prob(self, x: Array) -> Array:
        return 2 * self._log_amplitude(x) - self._log_mass
