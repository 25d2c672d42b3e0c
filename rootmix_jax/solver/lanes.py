"""A batch of searches that share a few vectorised lanes. A lane whose search is done takes the next one.

Lanes are the first axis. On the last, XLA recomputes each lane's scalars inside every large kernel.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from rootmix_jax.families.lattice import LatticeFamily
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.optimise.search import Answer, Job, Search, descend, found, open_search, turn
from rootmix_jax.solver.convex_path import is_convex
from rootmix_jax.solver.penalties import set_up
from rootmix_jax.solver.request import Request
from rootmix_jax.solver.solution import Solution
from rootmix_jax.solver.stages import conclude, launch, solve_one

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
    if isinstance(request.family, LatticeFamily):  # whose matrices fill a device
        return 1
    if is_convex(jax.tree.map(lambda x: np.ones(x.shape, x.dtype), request)):
        # A CPU gains nothing from lanes here, and each would wait for the slowest descent.
        most, budget = _ACCELERATOR_LIMITS
        return (
            1 if platform == "cpu" else min(most, 2 ** max(int(math.log2(budget / request.components**2)), 0))
        )
    job, search = _opening.eval_shape(request)
    data, state = (sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in (job, search))
    most, budget = _CPU_LIMITS if platform == "cpu" else _ACCELERATOR_LIMITS
    most = min(most, budget / (state + data * request.components))
    if platform == "cpu":
        most = min(most, _MOST_CUBES / search.run.point.parameters.size**3)
    return 2 ** max(int(math.log2(most)), 0)


@jax.jit
@standard_promotion
def _opening(request: Request) -> tuple[Job, Search]:
    job = launch(request, set_up(request))
    return job, open_search(job)


def solve_in_lanes(requests: Request, is_padding: Bool[Array, " B"], lanes: int) -> Solution:
    """The same solutions as `vmap` would give. Padding comes last, and gets meaningless results."""
    if lanes == 1:  # Nothing is shared, and an unbatched program keeps within the cache.
        return jax.lax.map(lambda pair: solve_one(*pair), (requests, is_padding))
    if isinstance(requests.family, LatticeFamily) or is_convex(jax.tree.map(lambda x: x[0], requests)):
        return _in_groups(requests, is_padding, lanes)

    def opened(request: Request) -> tuple[Any, Job]:
        setup = set_up(request)
        return setup, launch(request, setup)

    def closed(request: Request, setup: Any, job: Job, answer: Answer, steps: Array) -> Solution:
        return conclude(request, setup, found(setup.problem, job, answer, steps))

    setups, jobs = jax.vmap(opened)(requests)
    return jax.vmap(closed)(requests, setups, jobs, *_search_all(jobs, (~is_padding).sum(), lanes))


def _in_groups(requests: Request, is_padding: Bool[Array, " B"], lanes: int) -> Solution:
    """Lanes that all move on together, since the convex path's descents are all about as long."""
    count = len(is_padding)
    slots = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
    groups = jax.tree.map(lambda x: x[slots], (requests, jnp.asarray(is_padding)))
    solutions = jax.lax.map(lambda group: jax.vmap(solve_one)(*group), groups)
    return jax.tree.map(lambda x: x.reshape(slots.size, *x.shape[2:])[:count], solutions)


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
    return loops.while_loop(lambda pool: (pool.holds < count).any(), next_round, pool).results
