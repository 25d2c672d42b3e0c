"""Adaptive quadrature in fixed memory: the panel of largest error is cut in four until the sum is small.

The rule is the 7-point Kronrod extension of Gauss-Lobatto (Gander and Gautschi 2000). It samples both ends
of a panel, so no step of a monotone integrand escapes it. Two null rules estimate its error.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from rootmix_jax.backend import custom_jvp, eval_shape, get_at, stop_gradient, xp
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.line import clamp
from rootmix_jax.kernels.promotion import standard_promotion

NUMBERS_A_CUT = 28
"""How many values of the integrand one cut takes."""

_NODES = (1 + np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1])) / 2
_WEIGHTS = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
# The polynomials of degree 5 and 6 that are orthonormal under the rule.
_NULL = np.linalg.qr(np.vander(_NODES - 0.5, increasing=True) * _WEIGHTS[:, None] ** 0.5)[0].T[5:]
_NULL = _NULL / _WEIGHTS**0.5
_TOLERANCE, _DERIVATIVE_TOLERANCE = 3e-5, 1e-8
"""On the estimated error, which far exceeds the true one if the integrand is smooth. A derivative's
integrand is rougher, and is evaluated on every cut that there is room for in any case."""

Integrand = Callable[[Any, Float[Array, "N 7"], Int[Array, "N 1"]], tuple[Float[Array, "N 7"], ...]]
"""From parameters, points and the index of their panel to K integrands. The error is that of the first,
and is judged against the integral of the last."""


class Mesh(NamedTuple):
    """Panels, in which nodes are even in log(|x − centre| + scale), so that a power law is smooth."""

    breaks: Float[Array, " P+1"]
    centre: Float[Array, ""]
    scale: Float[Array, ""]


class _Pieces(NamedTuple):
    """Parts of panels. Panel j runs from j to j + 1, starting at its end nearer the centre."""

    starts: Float[Array, " N"]
    widths: Float[Array, " N"]
    values: Float[Array, "K N"]
    errors: Float[Array, " N"]


def integrate(
    fn: Integrand, parameters: Any, mesh: Mesh, cuts: int
) -> tuple[Float[Array, "K P"], Float[Array, ""]]:
    """Each integral over each panel, and an estimate of the total error after at most `cuts` cuts.

    `fn` closes over no tracer. Derivatives reach `parameters` and `mesh.breaks`.
    """
    count = len(mesh.breaks) - 1
    padded = xp.pad(mesh.breaks, (0, -count % 4), "edge") if count % 4 else mesh.breaks
    values, error = _integrate(fn, cuts, parameters, mesh._replace(breaks=padded))
    return values[:, :count], error


def _rule(fn: Integrand, parameters: Any, mesh: Mesh, starts: Array, widths: Array) -> tuple[Array, Array]:
    """The integrals over some pieces, and their errors."""
    info, index = xp.finfo(starts.dtype), starts.astype(xp.int32)[:, None]
    nodes, weights, null = (array.astype(starts.dtype) for array in (_NODES, _WEIGHTS, _NULL))
    low, high = (get_at(mesh.breaks, at) for at in (index, index + 1))
    is_right = low >= mesh.centre
    near, span = xp.where(is_right, low, high), xp.where(is_right, high - low, low - high)
    growth = stop_gradient(xp.log1p(abs(span) / (abs(near - mesh.centre) + mesh.scale)))
    growth = xp.clip(growth, 1e-3, math.log(info.max) - 8)
    first, width = starts[:, None] - index, widths[:, None]
    # The integrand may jump at a break, so the outer nodes take its limits from inside.
    inset = max(float(info.eps), 1e-10)
    places = xp.clip(first + width * nodes, inset, 1 - inset)
    x = near + span * (xp.expm1(growth * places) / xp.expm1(growth))
    below, above = (xp.minimum(2 * info.eps * abs(end), (high - low) / 2) for end in (low, high))
    x = clamp(x, low + below, high - above)
    # Scaled so that a constant is integrated exactly.
    weights = weights * xp.exp(growth * width * (nodes - 1))
    weights = weights / weights.sum(-1, keepdims=True)
    shares = xp.exp(growth * first) * (xp.expm1(growth * width) / xp.expm1(growth))
    lengths = ((high - low) * shares)[:, 0]
    values = xp.stack(fn(parameters, x, index))
    means = (weights * values).sum(-1)
    residuals = (null[:, None] * weights * (values[0] - means[0, :, None])).sum(-1)
    return lengths * means, lengths * abs(residuals).max(0) / 2


def _refine(fn: Integrand, cuts: int, tolerance: float, parameters: Any, mesh: Mesh) -> _Pieces:
    # Groups of four panels start with an infinite error, so that the first cuts yield the panels themselves,
    # and the integrand is compiled once. A group of no width is never evaluated.
    dtype, groups = mesh.breaks.dtype, len(mesh.breaks) // 4
    room = 4 * (groups + cuts)
    slots, quarters = np.arange(-groups, room, dtype=np.int32), np.arange(4, dtype=dtype) / 4
    count = len(eval_shape(fn, parameters, xp.zeros((4, 7), dtype), np.zeros((4, 1), np.int32)))
    start = _Pieces(
        xp.asarray(np.where(slots < 0, 4 * (slots + groups), 0), dtype),
        xp.asarray(np.where(slots < 0, 4, 0), dtype),
        xp.zeros((count, len(slots)), dtype),
        xp.pad(xp.where(mesh.breaks[4::4] == mesh.breaks[:-4:4], 0, xp.inf).astype(dtype), (0, room)),
    )

    def goes_on(state: tuple[Array, _Pieces]) -> Array:
        step, pieces = state
        rounding = xp.finfo(dtype).eps * abs(pieces.values[0]).sum()
        return (4 * step < room) & (pieces.errors.sum() > tolerance * pieces.values[-1].sum() + rounding)

    def cut(state: tuple[Array, _Pieces]) -> tuple[Array, _Pieces]:
        step, pieces = state
        worst = xp.argmax(pieces.errors)
        first, width = (get_at(field, worst) for field in pieces[:2])
        starts, widths = first + width * quarters, xp.full(4, width / 4)
        parts = _Pieces(starts, widths, *_rule(fn, parameters, mesh, starts, widths))

        def updated(old: Array, new: Array) -> Array:
            kept = xp.where(slots + groups == worst, 0, old)
            return xp.where(slots // 4 == step, new[..., slots % 4], kept)

        return step + 1, jax.tree.map(updated, pieces, parts)

    pieces = loops.while_loop(goes_on, cut, (xp.int32(0), start))[1]
    return _Pieces(pieces.starts[groups:], pieces.widths[groups:], pieces.values[:, groups:], pieces.errors)


def _by_panel(values: Array, starts: Array, mesh: Mesh) -> Array:
    is_own = starts.astype(xp.int32) == np.arange(len(mesh.breaks) - 1)[:, None]
    return xp.where(is_own, values[:, None], 0).sum(-1)


@functools.partial(custom_jvp, nondiff_argnums=(0, 1))
@standard_promotion
def _integrate(fn: Integrand, cuts: int, parameters: Any, mesh: Mesh) -> tuple[Array, Array]:
    pieces = _refine(fn, cuts, _TOLERANCE, parameters, mesh)
    return _by_panel(pieces.values, pieces.starts, mesh), pieces.errors.sum()


@_integrate.defjvp
@standard_promotion
def _integrate_jvp(fn: Integrand, cuts: int, primals: Any, tangents: Any) -> Any:
    pieces = _refine(fn, cuts, _DERIVATIVE_TOLERANCE, *stop_gradient(primals))

    def on_pieces(parameters: Any, mesh: Mesh) -> Array:
        return _by_panel(_rule(fn, parameters, mesh, pieces.starts, pieces.widths)[0], pieces.starts, mesh)

    values, changes = jax.jvp(on_pieces, primals, tangents)
    error = pieces.errors.sum()
    return (values, error), (changes, xp.zeros_like(error))
