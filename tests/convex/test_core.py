"""The core on bare arrays, against dense algebra, SciPy and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from rootmix_jax.convex import kkt
from rootmix_jax.convex.derivative import differentiable
from rootmix_jax.convex.interior import Outcome, minimise
from rootmix_jax.convex.programme import Chain, Order, Programme, unlimited

SIZE, CUTS, SEEDS = 17, np.array([4, 8, 12, 16]), st.integers(0, 10**6)
solved = jax.jit(lambda programme: minimise(programme, programme.guess))


def dense(band):
    upper = sum(np.diag(row[: len(row) - b], b) for b, row in enumerate(band))
    return upper + np.triu(upper, 1).T


def hats(seed, peak=None):
    """Uneven hats, with a band and equalities on the distribution function, and one dense row."""
    rng = np.random.default_rng(seed)
    widths = np.append(rng.uniform(0.3, 1.0, SIZE - 1), 0.0)
    chain = Chain(np.outer([2, 1, 2], widths) / 6, np.arange(SIZE) < 0, np.tile(unlimited(), SIZE))
    heights = (
        np.sqrt(rng.uniform(0.5, 1.5, SIZE)) if peak is None else 1 / (1 + (np.arange(SIZE) - 7) ** 2 / 30)
    )
    overlaps = np.asarray(chain.form(np.ones(SIZE)))
    heights /= np.sqrt(heights @ dense(overlaps) @ heights)
    below = [heights @ dense(chain.form(np.arange(SIZE) < cut)) @ heights for cut in CUTS]
    chain.limits[:, CUTS] = below + np.array([[-0.02, 0, -np.inf, 0], [0.01, 0, 0.01, 0]])
    wave = np.asarray(chain.form(np.sin(np.arange(SIZE) / 2)))
    objective = np.stack([0 * widths, -4 / np.where(widths > 0, widths, np.inf)])
    limits, is_free = np.full((2, 1), heights @ dense(wave) @ heights), np.ones(SIZE, bool)
    order = None if peak is None else Order(np.where(widths > 0, 0.0, unlimited()), np.int32(peak))
    return Programme(
        objective, overlaps, wave[None], limits, np.full(SIZE, 0.3), is_free, chain, order
    ), heights


def without_chain(programme):
    local = [programme.chain.form(np.arange(SIZE) < cut) for cut in CUTS]
    limits = np.hstack([programme.limits, programme.chain.limits[:, CUTS]])
    return programme._replace(forms=np.concatenate([programme.forms, local]), limits=limits, chain=None)


def least_by_scipy(programme, start, *more):
    programme = without_chain(programme)
    forms, couplings = np.array([dense(form) for form in programme.forms]), programme.objective[1, :-1]
    rows = [
        optimize.NonlinearConstraint(lambda v, form=form: v @ form @ v, *limits)
        for form, limits in zip(forms, programme.limits.T, strict=True)
    ]
    options = {"method": "SLSQP", "bounds": [(0, None)] * SIZE, "constraints": [*rows, *more], "tol": 1e-13}
    return optimize.minimize(lambda v: -couplings @ np.diff(v) ** 2, start, **options)


@pytest.mark.thorough
@given(SEEDS)
def test_local_and_dense_rows_reach_scipys_minimum(seed):
    programme, feasible = hats(seed)
    expected = least_by_scipy(programme, feasible)
    for stated in (programme, without_chain(programme)):
        last = solved(stated)
        assert last.outcome == Outcome.CONVERGED
        assert programme.information(last.weights) == pytest.approx(expected.fun, abs=2e-5)
        np.testing.assert_allclose(last.weights, expected.x, atol=2e-3)


@pytest.mark.thorough(but=["11"])
@pytest.mark.parametrize("first_peak", [3, 11])
def test_the_peak_moves_to_the_best_place(first_peak):
    programme, feasible = hats(0, first_peak)
    last, minima = solved(programme), []
    for top in range(5, 11):
        rises = optimize.LinearConstraint(
            np.diff(np.eye(SIZE), axis=0) * np.sign(top - 0.5 - np.arange(SIZE - 1))[:, None], 0
        )
        found = least_by_scipy(programme, feasible, rises)
        minima += [found.fun] * found.success
    assert last.outcome == Outcome.CONVERGED and np.count_nonzero(np.diff(np.diff(last.weights) > 0)) == 1
    assert programme.information(last.weights) == pytest.approx(min(minima), abs=2e-5)


def test_a_conflict_ends_in_a_certificate():
    programme = without_chain(hats(0)[0])
    programme.limits[:, 1] = 0.9, 0.95  # more than the next cut allows
    last = solved(programme)
    assert last.outcome == Outcome.INFEASIBLE and last.steps < 20
    pressed = np.where(last.multipliers > 0, *programme.limits[::-1])
    excess = (
        np.tensordot(last.multipliers, programme.forms, 1) - last.multipliers @ pressed * programme.overlaps
    )
    assert (excess[:, :-1] > 0).all()


@pytest.mark.thorough
def test_derivatives_agree_with_differences():
    programme = hats(1)[0]

    @jax.jit
    def answer(t):
        chain = programme.chain._replace(
            limits=programme.chain.limits * jnp.where(np.arange(SIZE) == 8, 1 + t, 1)
        )
        chain = chain._replace(limits=jnp.where(np.arange(SIZE) == 8, chain.limits, programme.chain.limits))
        objective = programme.objective * (1 + t * np.cos(np.arange(SIZE)))
        moved = programme._replace(objective=objective, limits=programme.limits + t / 5, chain=chain)
        fixed = jax.lax.stop_gradient(moved)
        return jnp.hstack(differentiable(moved, minimise(fixed, fixed.guess)))

    np.testing.assert_allclose(
        jax.jacfwd(answer)(0.0), (answer(1e-4) - answer(-1e-4)) / 2e-4, rtol=1e-3, atol=1e-3
    )


@pytest.mark.parametrize("rows", [3, 100], ids=["one panel", "three panels"])
def test_the_bordered_system_agrees_with_a_dense_solve(rows):
    rng, size = np.random.default_rng(0), 120
    couplings = rng.uniform(0, 1, (3, size)) * (np.arange(1, 4)[:, None] + np.arange(size) < size)
    row_sums, rhs, diagonal, row_rhs = (rng.uniform(0.1, 1, n) for n in (size, size, rows, rows))
    jacobian, matrix = rng.normal(size=(rows, size)), dense(np.vstack([0 * row_sums, -couplings]))
    matrix += np.diag(row_sums - matrix.sum(1))
    whole = np.block([[matrix, jacobian.T], [jacobian, -np.diag(diagonal)]])
    solve = jax.jit(
        lambda: kkt.solve(kkt.Banded.of(couplings, row_sums), jacobian, diagonal, rhs, (row_rhs, rhs[:0]))
    )
    np.testing.assert_allclose(
        np.hstack(solve()), np.linalg.solve(whole, np.append(rhs, row_rhs)), atol=1e-10
    )
