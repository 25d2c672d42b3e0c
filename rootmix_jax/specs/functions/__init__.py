"""Specifications through a caller's own function."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from rootmix_jax.specs.bands import TargetLike, as_target, flat_limits, limits, shape_of
from rootmix_jax.specs.base import Candidate, Constraint, Context, Frame, Shape, Spec, fitting
from rootmix_jax.specs.functions.closures import TracedFunction
from rootmix_jax.specs.hints import Hints
from rootmix_jax.statement.integrals import Integrals


def _in_floats(fn: Callable[[Any], Any], argument: Any) -> Array:
    return jnp.asarray(fn(argument), float)


class _ThroughFunction(Spec):
    """A statement about a function that the library cannot see into. It fits any event shape."""

    fn: Callable[[Any], Array]
    target: Any  # a Target; type checkers give subclasses a constructor made from this annotation
    _accuracy: ClassVar[float] = 0.0
    _is_linear: ClassVar[bool] = False

    def __init__(self, fn: Callable[[Any], Any], target: TargetLike):
        if not callable(fn):
            raise TypeError(f"{self.label()}: `fn` must be callable, got {fn!r:.80}")
        self.fn = fn
        self.target = as_target(target)

    @abc.abstractmethod
    def _example_argument(self, context: Context) -> Any: ...

    @staticmethod
    @abc.abstractmethod
    def _evaluate(fn: Callable[[Any], Array], candidate: Candidate, centre: Array, scale: Array) -> Array: ...

    def event_shapes(self) -> dict[Shape, Shape]:
        return {}

    def shape_for(self, event_shape: Shape) -> Shape:
        return self.fn.shape if isinstance(self.fn, TracedFunction) else shape_of(self.target)

    def prepared(self, context: Context) -> Self:
        try:
            fn = TracedFunction(functools.partial(_in_floats, self.fn), self._example_argument(context))
        except (jax.errors.JAXTypeError, IndexError) as error:
            raise TypeError(
                f"{self.label()}: `fn` must be written in jax.numpy, for a density of event shape "
                f"{context.event_shape}. Tracing it failed with: {str(error).splitlines()[0]}"
            ) from error
        fitting(self.target, {context.event_shape: fn.shape}, self.label())
        # Not `copy.copy`: Equinox would keep the copy, and so the caller's closure, for good.
        return eqx.tree_at(lambda spec: spec.fn, self, fn)

    def hints(self, event_shape: Shape) -> Hints:
        zero, one = jnp.zeros(event_shape), jnp.ones(event_shape)
        return Hints(
            probes=((lambda mixture: self._evaluate(self.fn, Candidate(mixture), zero, one), self.target),),
            probes_need_family=not self._is_linear,
        )

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        return self.constraint(frame).measure(candidate)

    def constraint(self, frame: Frame) -> Constraint:
        evaluate = self._evaluate
        measure = Partial(
            lambda fn, centre, scale, candidate: evaluate(fn, candidate, centre, scale),
            self.fn,
            frame.centre,
            frame.scale,
        )
        return Constraint(
            measure, *limits(self.target), unit=None, accuracy=self._accuracy, linear=self._is_linear
        )


class Expectation(_ThroughFunction):
    """E[fn(x)] is `target`, for a differentiable JAX function of one point.

    The expectation is taken by deterministic cubature on each component. Use `Probability` for indicator
    functions, whose cubature has no gradient. The solver meets `tol` on that rule, and checks the answer with
    a finer one. There a kink costs accuracy, so the check allows a scaled miss of 1e-3, or `tol` if larger.
    `scaled_violation` reports the miss that it found.

    >>> import jax.numpy as jnp, rootmix_jax as rmx
    >>> spec = rmx.Expectation(lambda x: jnp.exp(x / 2), 1.2)
    """

    _accuracy = 1e-3
    _is_linear = True

    def _example_argument(self, context: Context) -> Any:
        return jax.ShapeDtypeStruct(context.event_shape, jnp.result_type(float))

    @staticmethod
    def _evaluate(fn: Callable[[Any], Array], candidate: Candidate, centre: Array, scale: Array) -> Array:
        return candidate.mixture.expectation(lambda z: fn(centre + scale * z), refined=candidate.is_final)

    def needs(self) -> set[int] | None:
        return set()

    def condition(self, frame: Frame) -> Integrals:
        def integrand(x: Array) -> Array:
            return jax.vmap(self.fn)(x).reshape(len(x), -1).T

        return Integrals(integrand, *flat_limits(self.target), accuracy=self._accuracy)


class Custom(_ThroughFunction):
    """`fn(mixture)` is `target`, for any differentiable JAX function of the mixture in the caller's units.

    >>> import rootmix_jax as rmx
    >>> ratio = rmx.Custom(lambda mixture: mixture.pdf(1.0) / mixture.pdf(-1.0), 2.0)
    """

    def _example_argument(self, context: Context) -> Any:
        return context.example()

    @staticmethod
    def _evaluate(fn: Callable[[Any], Array], candidate: Candidate, centre: Array, scale: Array) -> Array:
        return fn(candidate.mixture.affine(centre, scale).with_full_covariances())
