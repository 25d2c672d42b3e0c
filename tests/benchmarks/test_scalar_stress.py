from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.stats import norm

from benchmarks.scalar_problems import LAYOUTS, scalar_problem
from benchmarks.scalar_stress import information_of


def test_the_independent_information_matches_quadrature():
    root = SimpleNamespace(weights=[1.0, 0.4], means=np.array([0.0, 2.0]), covariances=np.array([1.0, 0.3]))
    x = np.linspace(-10, 10, 20_001)
    r = norm.pdf(x[:, None], root.means, np.sqrt(root.covariances)) @ root.weights
    assert information_of(root) == pytest.approx(
        4 * trapezoid(np.gradient(r, x) ** 2) / trapezoid(r**2), 1e-5
    )


@pytest.mark.parametrize("mean", [1e9, np.nan])
def test_the_check_finds_a_wrong_density_in_every_layout(mean):
    wrong = SimpleNamespace(weights=[1.0], means=[mean], covariances=[1.0])
    assert all(scalar_problem(layout, 0).miss(wrong) > 0.1 for layout in range(len(LAYOUTS)))
