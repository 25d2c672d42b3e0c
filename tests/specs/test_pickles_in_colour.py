"""A pickled function does not depend on whether JAX prints in colour, as it does in a terminal."""

import functools
import gc
import pickle

import jax
import jax.numpy as jnp
import pytest
from jax._src import pretty_printer

from rootmix_jax.specs.functions import closures

EXAMPLE = jax.ShapeDtypeStruct((), jnp.float64)


def payoff(x):
    return jax.nn.softplus(x) * jnp.tanh(x)


@pytest.mark.parametrize(("before", "after"), [(True, False), (False, True)])
def test_the_digest_is_the_same(monkeypatch, before, after):
    digests = []
    for is_terminal in (before, after):
        monkeypatch.setattr(pretty_printer, "CAN_USE_COLOR", is_terminal)
        assert ("\x1b" in str(jax.make_jaxpr(payoff)(1.0))) == is_terminal
        digests.append(closures.TracedFunction(payoff, EXAMPLE).program.key.digest)
    assert digests[0] == digests[1]


def test_a_pickle_with_a_coloured_digest_still_runs(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(closures, "_trace", functools.partial(closures._trace, is_coloured=True))
        stored = pickle.dumps(closures.TracedFunction(payoff, EXAMPLE))
    gc.collect()
    opened = pickle.loads(stored)
    assert opened.program.jaxpr is None
    assert opened(jnp.array(0.7)) == pytest.approx(payoff(0.7))
