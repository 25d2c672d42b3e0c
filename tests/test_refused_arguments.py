"""A wrong argument of any public call is named before a solve compiles."""

import jax
import numpy as np
import pytest

import rootmix_jax as rmx

LINE, PLANE = rmx.GaussianMixture([1], [0], [1]), rmx.GaussianMixture([1], [[0, 0]], [1])
ROOT, RING = rmx.GaussianRootMixture([1, 1], [0, 1], [1, 1]), rmx.FourierRootMixture([1, 0.5, 0])
UNIT, P = [rmx.Mean(0.0), rmx.Variance(1.0)], [0.1, 0.5, 0.9]


def batch(density):
    return jax.tree.map(lambda x: np.stack([x, x]), density)


WRONG_VALUES = {
    "`shift` must be a number": lambda: LINE.affine([0, 1], 1),
    "`other` must be one density": lambda: LINE.l2_distance(batch(LINE)),
    "`direction` must have shape": lambda: PLANE.project([1, 2, 3]),
    "`pairs` needs one root": lambda: batch(ROOT).pairs(threshold=1e-6),
    "must be one density; use `vmap`": lambda: rmx.joint([LINE, batch(LINE)], 0.5),
    "on a circle, which has no normal scores": lambda: rmx.joint([LINE, RING.expand()], 0.5),
    "`kind` must be one of": lambda: rmx.joint([LINE, LINE], 0.5, "rank"),
    "each of them scalar": lambda: rmx.joint([LINE, PLANE], 0.5),
    "`correlation` must have shape": lambda: rmx.joint([LINE] * 3, 0.5),
    "`weights` must have shape": lambda: rmx.FourierRootMixture(np.ones((2, 3))),
    "a cosine and a sine for each": lambda: rmx.FourierRootMixture([1, 2]),
    "`density` must be one density": lambda: rmx.TrainableMixture(batch(LINE)),
    "`transform` has batch shape": lambda: rmx.TransformedMixture(LINE, batch(rmx.Log())),
    "`mixture` must be one density": lambda: rmx.interop.to_sklearn(batch(PLANE)),
    "`mixture` must be finite": lambda: rmx.interop.to_sklearn(jax.tree.map(lambda x: x * np.nan, PLANE)),
    "`period` and `start` must be one number": lambda: rmx.FourierFamily([1, 2]),
    "one number or one an axis": lambda: rmx.GaussianFamily(resolution=[1, 1], reach=[9, 9, 9]),
    "`reach` must be one number": lambda: rmx.TriangularFamily((0, 1), reach=[1, 2]),
    "one root, not a batch": lambda: rmx.solve(UNIT, family=rmx.GridFamily(), init=batch(ROOT)),
    "`init` is a density on a circle": lambda: rmx.solve(UNIT, family=rmx.GridFamily(), init=RING),
    "at most `components` = 1": lambda: rmx.solve(UNIT, 1, init=ROOT),
    "HermiteFamily above the limit": lambda: rmx.solve(UNIT, 5000, family=rmx.HermiteFamily()),
    "`reference` has event shape": lambda: rmx.solve(UNIT, init=ROOT, reference=PLANE),
    "`tol` must be one number": lambda: rmx.solve(UNIT, tol=[1e-3, 1e-4]),
    "an axis index or a vector": lambda: rmx.Along([[1, 0]], UNIT[0]),
    "a number or a list": lambda: rmx.CircularMoment([1, 2], [0.1, 0.2, 0.3]),
    "one number or one a bin": lambda: rmx.Histogram([0, 1, 2], [5, 5], [0.1] * 3),
    "`leak` must be one number": lambda: rmx.Support(0, 1, leak=[0.1, 0.1]),
    "`x` must be finite": lambda: rmx.from_quantiles(P, np.ma.masked_equal([1, 2, 3], 2)),
    "`unimodal` must be": lambda: rmx.from_quantiles(P, P, unimodal="yes"),
    "`rounding` must broadcast": lambda: rmx.from_quantiles(P, P, rounding=[1, 1]),
    "no rows": lambda: rmx.from_quantiles(P, np.zeros((0, 3))),
    "`bin_means` needs one entry": lambda: rmx.from_bins([0, 1, 2], [1, 1], bin_means=[0.5]),
}
WRONG_TYPES = {
    "length of a recursion": lambda: jax.jit(LINE.moment)(2),
    "`fn` must be a function": lambda: LINE.expectation(3.0),
    "a density of this library": lambda: rmx.joint([LINE, "normal"], 0.5),
    "a list of scalar densities": lambda: rmx.joint(3.0, 0.5),
    "not on a circle": lambda: rmx.TransformedMixture(RING.expand(), rmx.Log()),
    "a Gaussian root mixture for this family": lambda: rmx.solve(
        UNIT, family=rmx.GaussianFamily(), init=RING
    ),
    "complex ones": lambda: jax.jit(rmx.Mean)(1j),
    "`components` must be a whole number": lambda: rmx.solve(UNIT, True),
    "cannot be a band": lambda: rmx.CircularMoment(1, rmx.Between(0, 1)),
    "`order` cannot be traced": lambda: jax.jit(lambda order: rmx.Moment(order, 1.0))(2),
    "a specification or a list": lambda: rmx.solve(3.0),
    "`family` must be a family": lambda: rmx.solve_adaptive(UNIT, family="grid"),
    "`mean` and `variance` must be given": lambda: rmx.from_moments(0.0, None),
}


@pytest.mark.parametrize("message", [*WRONG_VALUES, *WRONG_TYPES])
def test_the_error_names_the_argument(message):
    with pytest.raises(ValueError if message in WRONG_VALUES else TypeError, match=message):
        (WRONG_VALUES | WRONG_TYPES)[message]()
