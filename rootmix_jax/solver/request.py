"""The arguments of a solve, checked and packed into one pytree. Nothing here compiles."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.densities.base import Mixture, Root
from rootmix_jax.densities.transformed import TransformedMixture, untransformed
from rootmix_jax.densities.transforms import Axes, transforms_if_any
from rootmix_jax.families.family import Family
from rootmix_jax.families.triangular.modulated import ModulatedFamily
from rootmix_jax.inputs import MAX_COMPONENTS, Rule, as_count, as_floats, enforce, is_traced, replaced
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.optimise.implicit import nan_gradients_unless
from rootmix_jax.optimise.objectives import check_objective
from rootmix_jax.solver.conclusion import Answer, Check, Display, Run, solution_of
from rootmix_jax.solver.defaults import family_and_size, inherited_family
from rootmix_jax.solver.reference import Reference, as_reference, check_combination, resolved
from rootmix_jax.solver.solution import Freedom, Memory, Solution
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.base import Context, Shape, Spec
from rootmix_jax.specs.reading import as_specs, common_event_shape
from rootmix_jax.specs.transformed import as_given, prepared_under

_DEFAULT_STEPS = 20_000
"""Enough for the default starts, the failures at every level of easing, and a polish."""
_LARGEST_COUNT = 10**9
"""Of starts and of steps, which are counted in int32."""
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """Numbers are leaves, so only a new structure or shape compiles anew. A `Module` is slower to build."""

    specs: tuple[Spec, ...]
    family: Family
    transform: Axes | None
    init: Root | None
    multipliers: Float[Array, " M"] | None
    """Those that `init` remembers."""
    tol: Float[Array, ""]
    seed: Float[Array, ""]
    starts: Int[Array, ""]
    max_steps: Int[Array, ""]
    """For each of these four, zero stands for the default."""
    components: int = dataclasses.field(metadata=_STATIC)
    event_shape: Shape = dataclasses.field(metadata=_STATIC)
    objective: str = dataclasses.field(metadata=_STATIC)
    optimizer: optax.GradientTransformation | None = dataclasses.field(metadata=_STATIC)
    exact: tuple[bool, ...] = dataclasses.field(metadata=_STATIC)
    """For each specification, its `is_exact`."""
    display: Display = dataclasses.field(metadata=_STATIC)
    reference: Reference | None = None
    """If there is one, `transform` is its `axes`."""
    is_valid: Bool[Array, ""] | None = None
    """Whether any traced arguments from which a workflow made this meet their rules."""

    @property
    def leniency(self) -> Float[Array, ""]:
        """The multiple of the input's rounding error that the last check allows, if no `tol` is given."""
        return jnp.where(self.tol > 0, 0.0, 10.0)

    def step_limit(self, pace: int = 1) -> Int[Array, ""]:
        """`pace` is how many of a method's steps do the work of a quasi-Newton one."""
        return jnp.where(self.max_steps > 0, self.max_steps, _DEFAULT_STEPS * pace)

    def solution(
        self,
        answer: Answer,
        run: Run,
        check: Check,
        status: Array,
        parameters: int,
        level: Array,
        multipliers: Array,
    ) -> Solution:
        """Differentiable in the request's numbers. The last three arguments are for its `Memory`."""
        family, axes, base = self.family, self.transform, answer.mixture
        given = [getattr(family, bound, None) is not None for bound in ("resolution", "reach")]
        freedom = Freedom(*map(jnp.int32, (parameters, self.components, family.grows, *given)))
        correlation = self.reference and self.reference.correlation
        memory = Memory(multipliers, level, None, freedom, family.inherited(), correlation=correlation)
        transform = axes and TransformedMixture(base, axes).transform
        root, mixture = (density.with_full_covariances() for density in answer[:2])
        answer = answer._replace(root=root, mixture=mixture)
        solution = solution_of(self.specs, transform, answer, run, check, status, memory, self.display)
        solution = nan_gradients_unless(solution.success, solution, (self.specs, family, axes))
        return replaced(solution, specs=as_given(self.specs))


@standard_promotion
def make_request(
    specs: Any,
    components: Any = None,
    family: Any = None,
    objective: Any = "fisher",
    init: Any = None,
    key: Any = None,
    starts: Any = None,
    optimizer: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    transform: Any = None,
    reference: Any = None,
) -> Request:
    """Check the arguments of `solve`, raising for any that is wrong."""
    specs = as_specs(specs)
    components = None if components is None else as_count(components, "components", limit=MAX_COMPONENTS)
    if family is not None and not isinstance(family, Family):
        raise TypeError(f"`family` must be a family such as GaussianFamily(), got {family!r:.80}")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be an Optax optimiser such as optax.adam(0.01), got {optimizer!r:.80}"
        )
    root, memory = (init.root, init._memory) if isinstance(init, Solution) else (init, None)
    if root is not None and not isinstance(root, Root):
        raise TypeError(f"`init` must be a Solution or a root mixture, got {type(init).__name__}")
    family = family or inherited_family(init)
    reference = as_reference(reference)
    is_vector = any(getattr(density, "event_shape", ()) for density in (root, reference))
    if family is not None and (is_vector or any(spec.shape_for(()) is None for spec in specs)):
        family = family.for_vectors()
    required = root.event_shape if root is not None else family and family.required_event_shape()
    if isinstance(reference, Mixture):
        if required not in (None, reference.event_shape):
            raise ValueError(
                f"`reference` has event shape {reference.event_shape}, but `init` or `family` {required}"
            )
        required = reference.event_shape
    event_shape = common_event_shape(specs, required)
    is_tuned = check_objective(objective) != "fisher" or starts is not None or optimizer is not None
    axes = transforms_if_any(transform, event_shape)
    if isinstance(reference, str) and not (event_shape or is_tuned or components or init is not None):
        family = family or ModulatedFamily()
    is_transformed = bool(axes) or reference is not None
    family, components = family_and_size(
        specs, event_shape, family, components, init, is_tuned, is_transformed
    )
    check_combination(reference, family, objective, specs)
    family.check(components, event_shape, root)
    context = Context(
        event_shape, lambda: family.example(components, event_shape), [], family.given_resolution()
    )
    specs = family.admitted(specs, axes)
    if reference is not None:
        reference = resolved(reference, specs, axes, context)
        axes = reference.axes
    if isinstance(init, Solution):
        _check_same_scale(untransformed(init.mixture)[1], axes)
    specs = prepared_under(specs, axes, context)
    _check_range((specs, family, axes))
    return Request(
        specs=specs,
        family=family,
        transform=axes,
        init=root,
        multipliers=None if memory is None else memory.multipliers,
        tol=_as_tolerance(tol),
        seed=_seed_of(key),
        starts=_as_count(starts, "starts"),
        max_steps=_as_count(max_steps, "max_steps"),
        components=components,
        event_shape=event_shape,
        objective=objective,
        optimizer=optimizer,
        exact=tuple(spec.is_exact() for spec in specs),
        display=Display(avoids_nan=jax.debug_nans.value),
        reference=reference,
    )


def _as_count(count: Any, name: str) -> Any:
    return np.array(0 if count is None else as_count(count, name, limit=_LARGEST_COUNT), np.int32)


def _check_same_scale(earlier: Axes | None, axes: Axes | None) -> None:
    if jax.tree.structure(earlier) != jax.tree.structure(axes):
        raise ValueError(
            "`init` was solved under another kind of `transform` or `reference`, so its root is on another "
            "scale. Pass the same kind, as with `transform=init.transform`, or leave `init` out"
        )


def _check_range(tree: Any) -> None:
    """Refuse numbers that would overflow on their way to float32, and so turn into open bounds."""
    if jnp.result_type(float) == np.float32:
        for leaf in jax.tree.leaves(tree):
            is_double = isinstance(leaf, np.ndarray) and leaf.dtype == np.float64
            if is_double and (np.isfinite(leaf) & (abs(leaf) > np.finfo(np.float32).max)).any():
                raise ValueError(f"`specs` or `family` in float32: {Status.LOW_PRECISION.advice}")


def _as_tolerance(tol: Any) -> Any:
    if tol is None:
        return np.zeros(())
    tol = as_floats(tol, "tol")
    if tol.shape:
        raise ValueError(f"`tol` must be one number, got shape {tol.shape}")
    enforce([tolerance_rule(tol)])
    # Zero stands for the default, so a traced zero must stay wrong.
    return jnp.where(tol == 0, -1.0, tol) if is_traced(tol) else tol


def tolerance_rule(tol: Float[Array, ""]) -> Rule:
    """A tolerance that the working precision can judge."""
    dtype = jnp.result_type(float)
    least = 20 * jnp.finfo(dtype).eps
    advice = "; enable float64 for less" if dtype == np.float32 else ""
    return Rule((tol >= least) & (tol < 1), f"`tol` must be from {least:.1e} to 1 in {dtype}{advice}", tol)


def _seed_of(key: Any) -> Any:
    if key is None:
        return np.zeros(())
    try:
        return jax.random.uniform(key)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`key` must be one JAX random key, such as jax.random.key(0), got {key!r:.80}"
        ) from error
