"""The dual problem on one grid: the largest  E − Σ max(λₖ lowerₖ, λₖ upperₖ)  with  4K + diag(Gλ − E m) ⪰ 0.

K is the stiffness matrix, m the lumped masses and G the rows, so E is at most the lowest eigenvalue of
−4 d²/dx² + Σ λₖ gₖ. That eigenvalue has kinks in λ wherever two wells tie, as they do whenever a sliver of
mass lies far out. So this is solved as a semidefinite programme, by Newton's method on the log-determinant
barrier. The matrix is tridiagonal, so a step costs O(nodes · rows²), and every iterate is a valid bound.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal, get_lapack_funcs

_SHRINK = 10.0
_FIRST_WEIGHT, _WARM_WEIGHT, _FINAL_WEIGHT = 1e-2, 1e-4, 2e-7
"""The barrier's weight, relative to the value."""
_SMALL_VALUE = 1e-2
_SHIFTED = 0.05
"""The Newton decrement at which E is good enough."""
_MOST_SHIFTS = 30
_CENTRED = 0.25
"""The squared Newton decrement at which the barrier's weight may shrink."""
_MOST_STEPS = 300
_factorise: Any = get_lapack_funcs("pttrf", dtype=float)
_solve_banded: Any = get_lapack_funcs("tbtrs", dtype=float)


class Programme(NamedTuple):
    """The discrete problem. Row 0 is the total mass, whose multiplier is −E."""

    diagonal: np.ndarray
    off_diagonal: np.ndarray
    """Of 4K."""
    rows: np.ndarray
    """(nodes, rows): ∫ g f = rowsᵀ f, for the density f at the nodes."""
    lower: np.ndarray
    upper: np.ndarray
    """At least one of each pair is finite."""


class Dual(NamedTuple):
    """The best multipliers found."""

    value: float
    """Infinite if no density on the grid meets the rows."""
    multipliers: np.ndarray
    density: np.ndarray
    rounding: float


class _Point(NamedTuple):
    multipliers: np.ndarray
    pivots: np.ndarray
    ratios: np.ndarray
    """The matrix is L diag(pivots) Lᵀ, with these below the diagonal of L."""


def maximise(programme: Programme, earlier: Dual | None = None) -> Dual:
    """Follow the central path until the barrier no longer matters, from an `earlier` grid's answer if any."""
    if earlier is not None and np.isfinite(earlier.value):
        multipliers, weight = earlier.multipliers, _WARM_WEIGHT * max(earlier.value, _SMALL_VALUE)
    else:
        signs = np.isinf(programme.lower) * 1.0 - np.isinf(programme.upper)
        heights = abs(programme.rows / programme.rows[:, :1]).max(0)
        multipliers, weight = signs * _FIRST_WEIGHT / np.maximum(heights, 1.0), _FIRST_WEIGHT
    point = _point_at(programme, multipliers, weight)
    assert point is not None
    roughest = 2 * (programme.diagonal / programme.rows[:, 0]).max()
    value, has_shrunk = -np.inf, False
    for _ in range(_MOST_STEPS):
        step, decrement = _newton_step(programme, point, weight)
        moved = _line_search(programme, point, weight, step, decrement) if decrement > _CENTRED else None
        point = moved or point
        value = _value(programme, point.multipliers)
        if value > roughest:
            value = np.inf
            break
        if not has_shrunk and weight < _WARM_WEIGHT / _SHRINK * value:
            weight = _FIRST_WEIGHT * value  # A weight far below the answer would make every step tiny.
        elif moved is not None:
            continue
        elif weight <= _FINAL_WEIGHT * max(value, _SMALL_VALUE):
            break
        else:
            weight, has_shrunk = weight / _SHRINK, True
        point = _point_at(programme, point.multipliers, weight) or point
    density = _inverse_diagonal(point)
    density /= density @ programme.rows[:, 0]
    sizes = programme.diagonal + abs(programme.rows) @ abs(point.multipliers)
    return Dual(value, point.multipliers, density, float(np.finfo(float).eps * sizes @ density))


def _value(programme: Programme, multipliers: np.ndarray) -> float:
    return float(-multipliers @ np.where(multipliers > 0, programme.upper, programme.lower))


def _point_at(programme: Programme, multipliers: np.ndarray, weight: float) -> _Point | None:
    """These multipliers with about the best E for them. None if one presses on an open edge.

    Choosing E afresh lets a step follow the curved boundary, along which Newton's method would crawl.
    """
    if (
        np.isinf(programme.upper) & (multipliers >= 0) | np.isinf(programme.lower) & (multipliers <= 0)
    ).any():
        return None
    masses = programme.rows[:, 0]
    diagonal = programme.diagonal + programme.rows[:, 1:] @ multipliers[1:]
    if not np.isfinite(diagonal).all():
        return None
    couplings = programme.off_diagonal / np.sqrt(masses[:-1] * masses[1:])
    lowest = eigvalsh_tridiagonal(diagonal / masses, couplings, "i", (0, 0), tol=weight / 100)[0]
    point, gap = None, weight
    for _ in range(_MOST_SHIFTS):
        pivots, ratios, failure = _factorise(diagonal + (gap - lowest) * masses, programme.off_diagonal)
        if failure:
            gap *= 4
            continue
        point = _Point(np.append(gap - lowest, multipliers[1:]), pivots, ratios)
        # The best E gives the barrier's density unit mass. The reciprocal of that mass is concave in E.
        inverse = _inverse_diagonal(point)
        trace, own = inverse @ masses, inverse**2 * masses
        slope = masses @ (2 * _accumulate(point, own[:, None])[:, 0] - own)
        if weight * trace - 1 < _SHIFTED * weight * slope**0.5:
            break
        gap += (weight * trace - 1) * trace / slope
    return point


def _edge_barrier(programme: Programme, multipliers: np.ndarray, weight: float) -> tuple[np.ndarray, ...]:
    """max(λ lower, λ upper) / weight with its corner or wall smoothed: values, slopes and curvatures."""
    is_closed = np.isfinite(programme.lower) & np.isfinite(programme.upper)
    lower = np.where(np.isfinite(programme.lower), programme.lower, programme.upper)
    upper = np.where(np.isfinite(programme.upper), programme.upper, lower)
    middle, half = (lower + upper) / (2 * weight), (upper - lower) / (2 * weight)
    root, one_sided = np.hypot(1, multipliers * half), np.where(is_closed, 1.0, multipliers)
    values = multipliers * middle + np.where(is_closed, root - np.log1p(root), -np.log(abs(one_sided)))
    slopes = middle + np.where(is_closed, multipliers * half**2 / (1 + root), -1 / one_sided)
    return values, slopes, np.where(is_closed, half**2 / (root * (1 + root)), one_sided**-2)


def _accumulate(point: _Point, terms: np.ndarray) -> np.ndarray:
    """yᵢ = termsᵢ + ratiosᵢ² yᵢ₊₁, for each column."""
    band = np.stack([np.append(0.0, -(point.ratios**2)), np.ones_like(point.pivots)])
    return _solve_banded(band, terms, uplo="U", diag="U")[0]


def _inverse_diagonal(point: _Point) -> np.ndarray:
    return _accumulate(point, 1 / point.pivots[:, None])[:, 0]


def _newton_step(programme: Programme, point: _Point, weight: float) -> tuple[np.ndarray, float]:
    """The step and the squared decrement. With Z the inverse, −log det has the Hessian rowsᵀ (Z ∘ Z) rows."""
    _, slopes, curvatures = _edge_barrier(programme, point.multipliers, weight)
    rows, inverse = programme.rows, _inverse_diagonal(point)
    gradient = slopes - inverse @ rows
    own = inverse[:, None] ** 2 * rows
    half = rows.T @ (_accumulate(point, own) - own / 2)
    hessian = half + half.T + np.diag(curvatures)
    sizes = np.sqrt(np.maximum(hessian.diagonal(), 1e-300))
    # Redundant rows leave the Hessian singular to rounding.
    balanced = hessian / sizes / sizes[:, None] + 1e-14 * np.eye(len(sizes))
    step = -np.linalg.solve(balanced, gradient / sizes) / sizes
    return step, float(-gradient @ step)


def _line_search(
    programme: Programme, point: _Point, weight: float, step: np.ndarray, decrement: float
) -> _Point | None:
    """Halve the step until the barrier falls enough, or double it while the barrier goes on falling."""
    before = _edge_barrier(programme, point.multipliers, weight)[0]

    def attempt(length: float) -> tuple[_Point | None, float]:
        trial = _point_at(programme, point.multipliers + length * step, weight)
        if trial is None:
            return None, -np.inf
        after = _edge_barrier(programme, trial.multipliers, weight)[0]
        return trial, (before - after).sum() + np.log(trial.pivots / point.pivots).sum()

    length, (trial, fall) = 1.0, attempt(1.0)
    while not fall > 0.1 * length * decrement:
        length /= 2
        if length * (1 + decrement**0.5) < 0.01:  # In exact arithmetic a hundred times this would do.
            return None
        trial, fall = attempt(length)
    while 1 <= length < 1e3 and (longer := attempt(2 * length))[1] > fall:
        length, (trial, fall) = 2 * length, longer
    return trial
