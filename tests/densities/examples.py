"""A density of each class, and a call of each public method."""

import jax
import jax.numpy as jnp
import numpy as np

import rootmix_jax as rmx

SCALAR = [0.4, 0.6], [0.0, 1.0], [1.0, 2.0]
VECTOR = [0.4, 0.6], [[0.0, 1.0, 0.0], [1.0, 1.0, 2.0]], [np.eye(3) + 0.2] * 2
HATS = [0.0, 1.0, 2.0, 4.0], [1.0, 2.0, 1.0, 0.5]
SERIES = [1.0, 0.2, 0.1]

DENSITIES = {
    "GaussianMixture": lambda: [rmx.GaussianMixture(*SCALAR), rmx.GaussianMixture(*VECTOR)],
    "GaussianRootMixture": lambda: [rmx.GaussianRootMixture(*VECTOR)],
    "TriangularMixture": lambda: [rmx.TriangularMixture(*HATS)],
    "TriangularRootMixture": lambda: [rmx.TriangularRootMixture(*HATS)],
    "HermiteMixture": lambda: [rmx.HermiteMixture(SERIES)],
    "HermiteRootMixture": lambda: [rmx.HermiteRootMixture(SERIES)],
    "FourierMixture": lambda: [rmx.FourierMixture(SERIES)],
    "FourierRootMixture": lambda: [rmx.FourierRootMixture(SERIES)],
    "TransformedMixture": lambda: [
        rmx.TransformedMixture(rmx.GaussianMixture(*SCALAR), rmx.Log()),
        rmx.TransformedMixture(rmx.TriangularMixture(*HATS), rmx.Logit(0.0, 4.0)),
        rmx.TransformedMixture(rmx.GaussianMixture(*VECTOR), [rmx.Log(), None, rmx.Logit(0.0, 3.0)]),
    ],
}


def calls(density):
    """For each method that this density offers, a function of such a density and of a number near one.

    Points include those at which no parameter matters: beyond a support, and at infinity.
    """
    event = density.event_shape
    x = np.array([-np.inf, -1.0, 0.0, 0.5, 1e3, np.inf])
    points = x[:, None] * np.ones(event) if event else x

    def arguments(t):
        return {
            **dict.fromkeys(["pdf", "log_prob", "amplitude", "log_amplitude", "cdf", "sf"], (t * points,)),
            **dict.fromkeys(
                ["probability", "probability_outside"], (t * points[[0, 2, 4]], points[[5, 3, 5]])
            ),
            **dict.fromkeys(
                ["l2_inner", "l2_distance", "hellinger_distance", "multiply", "convolve"], (density,)
            ),
            "quantile": (t * np.array([0.0, 0.3, 1.0]),),
            "lorenz": (t * np.array([0.0, 0.3, 1.0]),),
            "interval": (t * np.array([0.5, 1.0]),),
            "mean_between": (t * x[[0, 1, 4]], x[[5, 3, 5]]),
            **dict.fromkeys(["crps", "pmf", "log_pmf"], (t * x,)),
            "affine": (t, 2.0),
            "sample": (jax.random.key(0), 3),
            "moment": ([[0, 0, 0], [1, 0, 2]] if event else [0, 1, 2],),
            "expectation": (lambda x: t * jnp.ones(()),),
            "marginal": (0,),
            "project": (t * np.ones(event),),
            "condition": (0, t),
            "given": (0, t),
            "observe": (t, t * np.ones(event), t),
            "linear": (t * np.ones(event), t),
            "split": (2,),
            "push_forward": (lambda x: t * x**2,),
            "reduce": (1,),
            "circular_moment": ([0, 1, 9],),
        }

    def call(name):
        if name == "pairs":
            return lambda root, t=1.0: root.expand(root.pairs(neighbours=1))
        return lambda density, t=1.0: getattr(density, name)(*arguments(t).get(name, ()))

    refused = {"cdf", "sf", "quantile"} if event else {"marginal", "condition"}
    refused |= {"given"} if event != (2,) else set()
    refused |= {"project"} if isinstance(density, rmx.TransformedMixture) and not event else set()
    refused |= {"curvature"} if isinstance(density, rmx.TriangularMixture) else set()
    if event or density._turn is not None:
        refused |= {"crps", "mean_between", "lorenz", "gini", "mode", "interval", "pmf", "log_pmf"}
    elif isinstance(density, rmx.GaussianMixture | rmx.HermiteMixture):  # which have negative values
        refused |= {"lorenz", "gini"}
    names = [name for name in dir(density) if name[0] != "_" and callable(getattr(type(density), name, None))]
    return {name: call(name) for name in names if name not in refused}
