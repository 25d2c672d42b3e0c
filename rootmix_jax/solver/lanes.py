"""A batch of searches that share a few vectorised lanes. A lane whose search is done takes the next one."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from rootmix_jax.optimise.search import Answer, Job, Search, complete, descend, open_search, turn
from rootmix_jax.solver.request import Request
from rootmix_jax.solver.solution import Solution
from rootmix_jax.solver.stages import conclude, launch

_STEPS_A_ROUND = 8
"""A descent that ends waits for the end of its round; a turn costs about as much as a step or two."""
_CPU_LIMITS, _ACCELERATOR_LIMITS = (64, 2**17), (2048, 2**26)
"""The most lanes, and the most numbers that they may work on together. A CPU's should fit its cache."""
_MOST_CUBES = 390_000
"""Lanes times parameters cubed. Past this, factorising takes a CPU's time, and more lanes save none of it."""


class _Pool(NamedTuple):
    holds: Int[Array, " lanes"]
    """The problem in each lane, or the number of problems once none is left."""
    searches: Search
    taken: Int[Array, ""]
    results: tuple[Answer, Int[Array, " B"]]


def default_lanes(request: Request, platform: str) -> int:
    """A power of two: many lanes for small problems, and few for large ones. Only shapes are read."""
    job, search = _opening.eval_shape(request)
    data, state = (sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in (job, search))
    most, budget = _CPU_LIMITS if platform == "cpu" else _ACCELERATOR_LIMITS
    most = min(most, budget / (state + data * request.components))
    if platform == "cpu":
        most = min(most, _MOST_CUBES / search.run.point.parameters.size**3)
    return 2 ** max(int(math.log2(most)), 0)


@jax.jit
def _opening(request: Request) -> tuple[Job, Search]:
    job = launch(request)[1]
    return job, open_search(job)


def solve_in_lanes(requests: Request, is_padding: Bool[Array, " B"], lanes: int) -> Solution:
    """The same solutions as `vmap` would give. Padding comes last, and gets meaningless results."""
    with jax.default_matmul_precision("highest"):
        if lanes == 1:  # Nothing is shared, and an unbatched program keeps within the cache.
            return jax.lax.map(lambda pair: _solve_alone(*pair), (requests, is_padding))
        setups, jobs = jax.vmap(launch)(requests)
        answers, steps = _search_all(jobs, (~is_padding).sum(), lanes)
        return jax.vmap(conclude)(requests, setups, jobs, answers, steps)


def _solve_alone(request: Request, is_padding: Bool[Array, ""]) -> Solution:
    setup, job = launch(request)
    search = complete(job._replace(is_refused=job.is_refused | is_padding))
    return conclude(request, setup, job, search.best, search.steps)


def _search_all(jobs: Job, wanted: Int[Array, ""], lanes: int) -> tuple[Answer, Int[Array, " B"]]:
    count = len(jobs.is_refused)

    def or_none(holds: Array) -> Array:
        return jnp.where(holds < wanted, holds, count)

    def jobs_in(holds: Array) -> Job:
        held = jax.tree.map(lambda x: x.at[holds].get(mode="clip"), jobs)
        return held._replace(is_refused=held.is_refused | (holds >= count))

    def play(job: Job, search: Search) -> Search:
        return turn(job, descend(job, search, _STEPS_A_ROUND))

    def next_round(pool: _Pool) -> _Pool:
        searches = jax.vmap(play)(jobs_in(pool.holds), pool.searches)
        is_free = searches.is_done
        slots = jnp.where(is_free, pool.holds, count)
        results = jax.tree.map(
            lambda whole, part: whole.at[slots].set(part, mode="drop"),
            pool.results,
            (searches.best, searches.steps),
        )
        holds = jnp.where(is_free, or_none(pool.taken + jnp.cumsum(is_free) - 1), pool.holds)

        def refill(fresh: Any, current: Any) -> Array:
            return jnp.where(is_free.reshape(-1, *[1] * (current.ndim - 1)), fresh, current)

        searches = jax.tree.map(refill, jax.vmap(open_search)(jobs_in(holds)), searches)
        return _Pool(holds, searches, pool.taken + is_free.sum(), results)

    holds = or_none(jnp.arange(lanes))
    searches = jax.vmap(open_search)(jobs_in(holds))
    results = jax.tree.map(
        lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), (searches.best, searches.steps)
    )
    pool = _Pool(holds, searches, jnp.full_like(holds[0], lanes), results)
    return jax.lax.while_loop(lambda pool: (pool.holds < count).any(), next_round, pool).results
