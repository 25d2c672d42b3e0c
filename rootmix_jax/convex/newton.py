"""The Newton step for a programme's barrier problem, with a Hessian that is made positive definite.

With H = T + Σ λₖ Gₖ, half the Lagrangian's Hessian in u = δv / v is K = V H V: a graph Laplacian with the
couplings −Hᵢⱼ vᵢ vⱼ, plus the diagonal vᵢ (Hv)ᵢ. What is added to it vanishes at the answer, except beside
a weight that only its barrier keeps positive.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from rootmix_jax.backend import set_at, stored, summed, xp
from rootmix_jax.convex import kkt
from rootmix_jax.convex.programme import TINY, Programme, Rows, Weights
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import banded

_BAND_BARRIER = 10.0
"""The barrier parameter of a band over that of one weight: a band covers about this many weights."""
_ORDER_BARRIER = 0.1
"""The same for a row of the order. At 1 it would drive far tails down, against their weights' barriers."""
_DAMPING = 0.1
"""Levenberg-Marquardt damping, times the gradient's negative part. Far mass would otherwise have almost no
curvature, and more would shorten every step."""
_LEAST_DUAL = 0.3
"""Times the gradient's positive part: the least estimate of the dual of v ≥ 0, if T is not tridiagonal."""
_MOST_SHIFT = 1e5
"""In epsilons. Nearly tied quantiles have huge multipliers, and a greater shift stalls the other rows."""
_INACTIVE_POWER = 6
"""Of 1 − activity. It is empirical: a higher one keeps more of the Hessian exact, a lower one definite."""


class Prepared(NamedTuple):
    """A programme with what all its steps share."""

    programme: Programme
    forms: Float[Array, "M W N"]
    off_diagonal: Float[Array, "_ N"]
    """The dense rows, and T without its diagonal, as full bands."""
    stiffness: Weights
    """The diagonal of T."""
    weight_barriers: Weights
    row_barriers: Rows

    @staticmethod
    def of(programme: Programme) -> "Prepared":
        """The full bands, and the sizes of the barriers."""
        off_diagonal = banded.full_band(set_at(programme.objective, 0, 0.0))
        weights, shares = barrier_sizes(programme), abs(programme.forms[:, 0]) * programme.guess**2
        rows = [_BAND_BARRIER * summed(shares * weights) / (summed(shares) + TINY)]
        rows += [] if programme.chain is None else [_BAND_BARRIER * weights]
        rows += [] if programme.order is None else [_ORDER_BARRIER * weights]
        stiffness, rows = programme.objective[0] - off_diagonal.sum(0), xp.concatenate(rows) + TINY**0.5
        return Prepared(programme, banded.full_band(programme.forms), off_diagonal, stiffness, weights, rows)

    def jacobian(self, v: Weights) -> Float[Array, "M N"]:
        """Half of each dense row's derivative in log v. A row's entries sum to its value."""
        return stored(v * banded.matvec(self.forms, v)) if len(self.forms) else xp.zeros((0, len(v)))


def barrier_sizes(programme: Programme) -> Weights:
    """About the objective's share at each weight, so that a narrow peak and a long tail converge together."""
    couplings = abs(programme.objective[1:]).sum(0)
    couplings = xp.where(couplings > 0, couplings, xp.inf)
    # Take the weaker coupling of each weight's two, or one very narrow cell would have all the shares.
    couplings = xp.minimum(couplings, xp.pad(couplings[:-1], (1, 0), constant_values=np.inf))
    energies = programme.guess**2 * xp.where(couplings < xp.inf, couplings, 0.0)
    shares = xp.where(couplings < xp.inf, energies / summed(energies), 1 / len(energies))
    # The constant keeps the barriers positive for a uniform density, which has no information.
    return programme.is_free * shares * (programme.information(programme.guess) + 0.5)


class Model(NamedTuple):
    """The Newton system at one point, with the weights and the chain eliminated."""

    programme: Programme
    inner: kkt.Banded | kkt.Chained
    jacobian: Float[Array, "M N"]
    row_diagonal: Rows
    """C. It is zero for an equality, and infinite for a row with no limits."""
    gradient: Weights
    """Half the Lagrangian's, in log v and without the barriers."""
    diagonal: Weights
    potential: Float[Array, "_ N"]
    """Σ λₖ Gₖ."""
    information: Float[Array, ""]

    @staticmethod
    def of(
        prepared: Prepared,
        v: Weights,
        multipliers: Rows,
        jacobian: Float[Array, "M N"],
        row_diagonal: Rows,
        centring: Weights,
        regularisation: Int[Array, ""] | int,
    ) -> "Model":
        """`centring` is the size of the barriers on the weights. See `Iterate.regularisation`."""
        programme, (chain, order) = prepared.programme, prepared.programme[-2:]
        (dense, local, ordered), (_, c_local, c_order) = map(programme.split, (multipliers, row_diagonal))
        differences = banded.window(v, len(prepared.off_diagonal)) - v
        gradient = v * (programme.objective[0] * v + (prepared.off_diagonal * differences).sum(0))
        information, potential = summed(gradient), xp.tensordot(dense, programme.forms, 1)
        gradient = gradient + dense @ jacobian
        cells = xp.zeros((2, len(v))) if chain is None else chain.jacobian(v)
        if chain is not None:
            levels = chain.potentials(local)
            potential = potential + chain.form(levels)
            gradient = gradient + levels * cells[0] + xp.pad((levels * cells[1])[:-1], (1, 0))
        if order is not None:
            gradient = gradient - xp.diff(ordered, prepend=0.0) / 2

        width = len(programme.objective)
        hessian = programme.objective + xp.pad(potential, ((0, width - len(potential)), (0, 0)))
        couplings, stiffness = -(hessian * v * banded.neighbours(v, width))[1:], prepared.stiffness * v**2
        # Where the gradient is negative, leaving it out gives the Hessian in the density, which is convex.
        positive_part = xp.maximum(gradient, 0.0)
        row_sums = positive_part + _DAMPING * xp.maximum(-gradient, 0.0)
        # H is singular along the answer, and nearly so along an isolated far mass, so shift the diagonal past
        # rounding error. A chain's pivots cancel against the dense rows', and need a larger shift.
        terms = abs(dense[:, None] * programme.forms[:, 0]).max(0, initial=0.0) * v**2
        least = min(epsilon() ** 0.5, _MOST_SHIFT * epsilon()) if chain is None else epsilon() ** 0.25
        row_sums = row_sums + least * terms
        if width == 2:
            couplings, row_sums = xp.maximum(couplings, 0.0), row_sums + centring
        else:
            shift = _diagonal_shift(couplings, positive_part, centring, stiffness, regularisation)
            row_sums = stored(row_sums + shift)
        if order is not None:
            couplings = set_at(couplings, 0, couplings[0] + 1 / (4 * c_order + TINY))
        row_sums = xp.where(programme.is_free, row_sums + TINY, 1 / TINY)
        if width > 2:
            inner = kkt.Banded.of(couplings, row_sums)
        else:
            noises, restarts = (v + np.inf, v < 0) if chain is None else (c_local, chain.restarts)
            inner = kkt.Chained.of(couplings[0], row_sums, cells, noises, restarts)
        return Model(
            programme, inner, jacobian, row_diagonal, gradient, row_sums + stiffness, potential, information
        )

    def solve(self, rhs: Weights, row_rhs: Rows) -> tuple[Weights, Rows]:
        """u and y. The order's rows touch only neighbours, so they are part of K."""
        programme = self.programme
        dense, local, ordered = programme.split(row_rhs)
        c_dense, _, c_order = programme.split(self.row_diagonal)
        if programme.order is not None:
            rhs = rhs - xp.diff(ordered / c_order, prepend=0.0) / 2
        jacobian = xp.where((c_dense < xp.inf)[:, None], self.jacobian, 0.0)
        # Dual regularisation, relative to the Schur complement's diagonal, so that rows may be redundant.
        c_dense = c_dense + epsilon() ** 0.75 * summed(jacobian / self.diagonal * jacobian)
        c_dense = xp.where(c_dense < xp.inf, c_dense, 1.0)
        padded = xp.pad(local, (0, len(self.inner.metric) - len(rhs) - len(local)))
        u, dense, y = kkt.solve(self.inner, jacobian, c_dense, rhs, (dense, padded))
        u, parts = xp.where(programme.is_free, u, 0.0), [dense, y[: len(local)]]
        if programme.order is not None:
            parts.append((xp.diff(u, append=0.0) / 2 - ordered) / c_order)
        return u, xp.concatenate(parts)


def _diagonal_shift(
    couplings: Float[Array, "B-1 N"],
    positive_part: Weights,
    centring: Weights,
    stiffness: Weights,
    level: Array | int,
) -> Weights:
    """What K's diagonal needs if some couplings are negative, as those of near Gaussians are.

    They make K indefinite beside a weight whose bound v ≥ 0 is active. Level 0 adds them to the diagonal of
    its inactive neighbours, level 1 to that of all its neighbours, and level 2 makes K diagonally dominant.
    """
    duals = xp.maximum(positive_part, centring)
    activity = duals / (duals + stiffness + TINY)
    own = xp.where(level > 0, 1.0, (1 - activity) ** _INACTIVE_POWER)
    others = xp.where(level > 1, 1.0, activity)
    negative = banded.full_band(xp.pad(xp.maximum(-couplings, 0.0), ((1, 0), (0, 0))))
    duals = xp.maximum(centring, xp.where(level > 0, 1.0, _LEAST_DUAL) * positive_part)
    return duals + 2 * own * banded.matvec(negative, others) + 8 * epsilon() * stiffness
