"""When the starts end, where no duality gap tells."""

import pytest

import rootmix_jax as rmx
from benchmarks import optimum


@pytest.mark.thorough
def test_starts_that_tie_end_the_search_near_the_best_of_many():
    for specs in list(optimum.joint_problems(0))[-3:]:
        default, twenty, many = (rmx.solve(specs, 5, starts=starts) for starts in (None, 20, 60))
        assert default.steps < twenty.steps
        assert default.fisher_information <= (1 + optimum.GOOD) * many.fisher_information
