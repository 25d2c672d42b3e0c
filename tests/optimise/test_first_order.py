"""Optax's optimisers are called in the way that each needs, or refused."""

import optax
import pytest

import rootmix_jax as rmx

QUARTIC = [rmx.Mean(0.0), rmx.Moment(4, 1.0)]
GAUSSIAN_INFORMATION = 3**0.5
ASCENT = optax.chain(optax.contrib.normalize(), optax.sgd(1e-3))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.02), 5, 0.5),
        optax.contrib.sam(optax.adam(0.02), ASCENT),
        optax.contrib.sam(optax.adam(0.02), ASCENT, opaque_mode=True),
        optax.contrib.sophia(0.01),
    ],
    ids=["lookahead", "sam", "opaque sam", "sophia"],
)
def test_optimisers_with_their_own_conventions(optimizer):
    start = rmx.GaussianRootMixture([1.0], [0.5], [3.0])
    solution = rmx.solve(QUARTIC, 1, optimizer=optimizer, init=start)
    assert solution.fisher_information == pytest.approx(GAUSSIAN_INFORMATION, rel=1e-5)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.contrib.dpsgd(0.01, 1.0, 0.1, 0),
        optax.partition({"a": optax.adam(0.01)}, {"layer": "a"}),
        optax.GradientTransformationExtraArgs(lambda _: (), lambda g, state, x, *, batch, **_: (g, state)),
    ],
    ids=["gradients by example", "a tree of parameters", "an unknown argument"],
)
def test_optimisers_that_need_more_are_refused(optimizer):
    with pytest.raises(TypeError, match="`optimizer` must minimise over one flat vector"):
        rmx.solve(QUARTIC, 1, optimizer=optimizer)
