"""Deterministic rules for expectations under a standard normal density."""

import functools

import numpy as np


@functools.cache
def standard_normal_rule(dimension: int, refined: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Nodes `(K, D)` and weights `(K,)` with Σ wₖ g(xₖ) ≈ E[g(x)] for x ~ N(0, I)."""
    if dimension > 4:
        nodes = np.sqrt(dimension) * np.concatenate([np.eye(dimension), -np.eye(dimension)])
        return nodes, np.full(len(nodes), 1 / len(nodes))
    if dimension == 1:
        x = np.linspace(-10, 10, 1200 if refined else 500)
        w = np.exp(-x * x / 2)
    else:
        x, w = np.polynomial.hermite_e.hermegauss({2: 48, 3: 15, 4: 8}[dimension] + 3 * refined)
    index = np.indices((len(x),) * dimension).reshape(dimension, -1).T
    return x[index], (w / w.sum())[index].prod(1)
