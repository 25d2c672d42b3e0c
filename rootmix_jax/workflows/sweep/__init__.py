"""Many problems of one shape, solved in lanes that are refilled as they finish, over all devices."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray

from rootmix_jax.densities.base import Root
from rootmix_jax.densities.transforms import TransformLike
from rootmix_jax.families.family import Family
from rootmix_jax.inputs import as_count, as_floats, is_traced
from rootmix_jax.kernels.per_device import is_inside_transform
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.lanes import default_lanes, solve_in_lanes
from rootmix_jax.solver.reference import ReferenceLike
from rootmix_jax.solver.request import Request, make_request
from rootmix_jax.solver.solution import Solution, SolveError
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.functions.closures import TracedFunction
from rootmix_jax.workflows.sweep import devices
from rootmix_jax.workflows.sweep.threads import thread_count

_PROBLEMS_A_LANE = 16
"""In one chunk. Lanes idle only while its last few problems finish."""
_LEAST_CHUNK = 64
"""Fewer problems would not repay the host's work on a chunk."""
_ROWS_A_LOOK = 256
"""Specifications are built this many at a time to find ties, which bounds the memory for that."""


def sweep(
    make_specs: Callable[[Any], Spec | Iterable[Spec]],
    parameters: Any,
    components: int | None = None,
    *,
    mesh: Mesh | None = None,
    family: Family | None = None,
    transform: TransformLike = None,
    reference: ReferenceLike = None,
    objective: Literal["fisher", "curvature", "entropy"] = "fisher",
    init: Solution | Root | None = None,
    key: PRNGKeyArray | None = None,
    starts: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    lanes: int | None = None,
    throw: bool = False,
    progress: bool = False,
) -> Solution:
    """`solve(make_specs(p), ...)` for each p along the first axis of `parameters`.

    Unlike `vmap`, a problem that has finished gives up its lane to the next, and problems pass through in
    chunks, so that working memory does not grow with their number. On a CPU, each core takes a chunk of its
    own. By default no problem raises: `status` tells, and a failed one has a NaN density.

    Args:
        make_specs: a JAX function from one problem's parameters to its specifications.
        parameters: an array, or a dict or tuple of arrays, with one row for each problem. A list of numbers,
            or nested lists of them, counts as one array. A list of arrays is read as a tuple of them.
            Integers stay integers, unless they are too large for JAX's.
        mesh: the devices to share the problems between; by default those of `jax.set_mesh`, or else the
            one of `jax.default_device`, or else all, of all processes. With several processes, each makes
            the same call and gets all results.
        transform, reference, init: one for all problems. A fitted reference is fitted to each.
        lanes: how many problems each device works on at once. By default fewer, the larger they are.
        throw: raise `SolveError` at the end if any problem failed. Under a transform nothing raises.
        progress: draw a bar on standard error.

    The other arguments are those of `solve`.

    Returns:
        A `Solution` whose arrays have a leading batch axis.

    >>> import rootmix_jax as rmx
    >>> solutions = rmx.sweep(lambda v: [rmx.Mean(0.0), rmx.Variance(v)], [1.0, 2.0, 4.0], components=1)
    >>> solutions.fisher_information.round(6).tolist()
    [1.0, 0.5, 0.25]
    """
    if not callable(make_specs):
        raise TypeError(
            f"`make_specs` must be a function of one problem's parameters, got {make_specs!r:.80}"
        )
    parameters, count = _as_batch(parameters)
    chosen = devices.chosen_mesh(mesh)
    lanes = None if lanes is None else as_count(lanes, "lanes")

    def request_for(row: Any) -> Request:
        specs = make_specs(row)
        return make_request(
            specs,
            components,
            family,
            objective,
            init,
            key,
            starts,
            optimizer,
            tol,
            max_steps,
            transform,
            reference,
        )

    with devices.without_mesh():
        builder = devices.uncommitted(TracedFunction(request_for, example_row(parameters)))
        if isinstance(chosen, Mesh) and not is_inside_transform((builder, parameters)):
            builder = _with_exact_rows(builder, parameters, example_row(parameters), count)
    solutions = solve_rows(builder, parameters, count, mesh, lanes, progress)
    if throw and not is_traced(solutions) and not np.all(solutions.success):
        raise SolveError(solutions)
    return solutions


def example_row(parameters: Any) -> Any:
    """The shapes of one problem's parameters."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jnp.result_type(x)), parameters)


def _solve_requests(builder: Any, rows: Any, is_padding: Array, lanes: int) -> Solution:
    return solve_in_lanes(jax.vmap(builder)(rows), is_padding, lanes)


def solve_rows(
    builder: Any,
    parameters: Any,
    count: int,
    mesh: Mesh | None = None,
    lanes: int | None = None,
    progress: bool = False,
    solver: Callable[..., Solution] = _solve_requests,
    stays_on_host: bool = False,
) -> Solution:
    """The solution of each row, by default of the request `builder(row)`. The builder is a pytree.

    Another `solver` of a chunk needs `lanes`. An eager result that `stays_on_host` has NumPy's arrays.
    """
    chosen, example = devices.chosen_mesh(mesh), example_row(parameters)
    with devices.without_mesh():
        builder = devices.uncommitted(builder)
        is_nested = is_inside_transform((builder, parameters)) or not isinstance(chosen, Mesh)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, jnp.result_type(x)), builder)
        lanes = lanes or default_lanes(_request_of.eval_shape(shapes, example), devices.platform_of(chosen))
    each = -(-count // chosen.size)
    if is_nested:
        share = -(-each // -(-each // (lanes * _PROBLEMS_A_LANE)))
    else:
        # Small sweeps round up to a power of four, so that few sizes ever compile.
        share = min(max(lanes * _PROBLEMS_A_LANE, _LEAST_CHUNK), 4 ** math.ceil(math.log2(each) / 2))
    size, lanes = share * chosen.size, min(lanes, share)
    if is_nested:
        run = functools.partial(
            _sweep_traced, count=count, size=size, mesh=chosen, lanes=lanes, solver=solver
        )
        return devices.call_traced(run, chosen, builder, parameters)
    assert isinstance(chosen, Mesh)
    with devices.in_place_of_callers(chosen):
        results, structure = _sweep_eagerly(builder, parameters, count, size, chosen, lanes, solver, progress)
    if stays_on_host:
        return structure.unflatten(results)
    # One array at a time, so that the results are never held twice.
    return structure.unflatten([jnp.asarray(results.pop(0)).block_until_ready() for _ in range(len(results))])


@jax.jit
def _request_of(builder: TracedFunction, row: Any) -> Request:
    return builder(row)


class _ExactBuilder(eqx.Module):
    """A builder whose rows are known to be `exact`, as an eager call would find each."""

    builder: TracedFunction
    exact: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, row: Any) -> Request:
        return dataclasses.replace(self.builder(row), exact=self.exact)


@jax.jit
def _specs_of(builder: TracedFunction, rows: Any) -> tuple[Spec, ...]:
    return jax.vmap(lambda row: builder(row).specs)(rows)


def _with_exact_rows(builder: TracedFunction, parameters: Any, example: Any, count: int) -> Any:
    """Tracing hides whether quantiles are tied, which doubles their rows. One pass over the table tells."""
    specs = _request_of.eval_shape(builder, example).specs
    exact = [jax.tree.map(lambda x: np.zeros(x.shape), spec).is_exact() for spec in specs]
    for first in range(0, count, _ROWS_A_LOOK):
        if not any(exact):
            return builder
        found = jax.device_get(_specs_of(builder, _rows(parameters, first + np.arange(_ROWS_A_LOOK), count)))
        exact = [was and spec.is_exact() for was, spec in zip(exact, found, strict=True)]
    return _ExactBuilder(builder, tuple(exact)) if any(exact) else builder


def _as_batch(parameters: Any) -> tuple[Any, int]:
    def is_array(node: Any) -> bool:
        return (
            isinstance(node, list)
            and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(node))
            and not any(isinstance(entry, dict) for entry in node)
        )

    def as_array(leaf: Any) -> Any:
        return leaf if isinstance(leaf, jax.Array) and is_traced(leaf) else _on_host(leaf)

    parameters = jax.tree.map(as_array, parameters, is_leaf=is_array)
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(parameters)}
    if len(sizes) != 1 or sizes <= {(), (0,)}:
        shapes = [leaf.shape for leaf in jax.tree.leaves(parameters)]
        raise ValueError(f"`parameters` must share a first axis of at least one problem, got shapes {shapes}")
    return parameters, sizes.pop()[0]


def _on_host(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return devices.uncommitted(leaf)
    floats = as_floats(leaf, "parameters")
    if is_traced(floats) or np.isnan(floats).any() or (given := np.asarray(leaf)).dtype.kind not in "iub":
        return floats
    # Whole numbers may be indices or seeds, so they keep their type if JAX's form of it can hold them.
    return given if (given.astype(jnp.result_type(given)) == given).all() else floats


@functools.partial(QuicklyCompiled, static_argnames=("mesh", "lanes", "solver"))
def _solve_chunk(
    builder: TracedFunction,
    rows: Any,
    is_padding: Array,
    *,
    mesh: Mesh | AbstractMesh,
    lanes: int,
    solver: Any,
) -> Solution:
    """`shard_map` goes around the whole loop, so that devices never wait for each other's steps."""

    def on_device(builder: TracedFunction, rows: Any, is_padding: Array) -> Solution:
        return solver(builder, rows, is_padding, lanes)

    if mesh.size == 1:
        return on_device(builder, rows, is_padding)
    split = PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), split, split), out_specs=split, check_vma=False
    )(builder, rows, is_padding)


def _rows(parameters: Any, slots: Int[np.ndarray, "..."], count: int) -> Any:
    """The parameters for these slots. Slots past the end repeat the last problem."""
    return jax.tree.map(lambda x: x[np.minimum(slots, count - 1)], parameters)


def _sweep_traced(
    builder: TracedFunction,
    parameters: Any,
    count: int,
    size: int,
    mesh: Mesh | AbstractMesh,
    lanes: int,
    solver: Any,
) -> Solution:
    solve_chunk = functools.partial(_solve_chunk, builder, mesh=mesh, lanes=lanes, solver=solver)
    rows = _rows(parameters, np.arange(-(-count // size) * size).reshape(-1, size), count)
    # The few repeats are solved too: skipped, they would count as failures and put NaN in gradients.
    solutions = jax.lax.map(lambda part: solve_chunk(part, np.zeros(size, bool)), rows)
    return jax.tree.map(lambda x: x.reshape(len(x) * size, *x.shape[2:])[:count], solutions)


def _sweep_eagerly(
    builder: TracedFunction,
    parameters: Any,
    count: int,
    size: int,
    mesh: Mesh,
    lanes: int,
    solver: Any,
    progress: bool,
) -> tuple[list[np.ndarray], Any]:
    sharding, is_double = (
        NamedSharding(mesh, PartitionSpec(mesh.axis_names)),
        jnp.result_type(float) == np.float64,
    )

    def chunk(first: int, end: int) -> tuple[Any, Array]:
        slots = first + np.arange(size)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__),
            (_rows(parameters, slots, end), slots >= end),
        )

    # Compiled here, since other threads do not share this one's JAX settings.
    traced = _solve_chunk.trace(builder, *chunk(0, 1), mesh=mesh, lanes=lanes, solver=solver)
    program, threads = traced.lower().compile(), thread_count(traced.jaxpr, mesh, count // (2 * lanes))
    shapes, structure = jax.tree.flatten(traced.out_info)
    results = [np.empty((count, *x.shape[1:]), x.dtype) for x in shapes]

    def solve_part(first: int, end: int) -> int:
        with jax.enable_x64(is_double):
            solved = program(builder, *chunk(first, end))
            if mesh.is_multi_process:
                solved = multihost_utils.process_allgather(solved, tiled=True)
        for whole, part in zip(results, jax.tree.leaves(solved), strict=True):
            whole[first:end] = np.asarray(part)[: end - first]
        return end

    parts = threads * -(-count // (threads * size))
    ends = [part * count // parts for part in range(parts + 1)]
    with ThreadPoolExecutor(threads) as pool:
        drawn = -1
        for done in (pool.map if threads > 1 else map)(solve_part, ends[:-1], ends[1:]):
            if progress and 100 * done // count > drawn:  # at most once a per cent, which keeps logs short
                drawn = 100 * done // count
                draw_bar(done, count)
    return results, structure


def draw_bar(done: int, count: int) -> None:
    """On standard error, over the last one."""
    bar = "#" * (30 * done // count)
    print(f"\rsweep [{bar:<30}] {done}/{count}", end="\n" * (done == count), file=sys.stderr, flush=True)
