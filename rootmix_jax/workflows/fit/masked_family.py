"""A Gaussian family with some components switched off, so that one compiled solve serves every size."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.densities.base import Mixture, Root
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.families.family import Attempt, Bounds, Chart, Family, Parameters
from rootmix_jax.inputs import Rule
from rootmix_jax.specs.base import Shape
from rootmix_jax.specs.hints import Hints
from rootmix_jax.units.scaling import Scaling


class MaskedFamily(Family):
    """`whole`, with the weights of all but the first `size` components held at zero."""

    whole: Family
    size: Float[Array, ""]

    # For the cause of a failure, which reads these as it would those of `whole`.
    resolution = property(lambda self: self.whole.resolution)
    grows = property(lambda self: self.whole.grows)  # pyright: ignore[reportAssignmentType]
    reach = property(lambda self: self.whole.reach)

    def rules(self) -> Iterator[Rule]:
        return self.whole.rules()

    def required_event_shape(self) -> Shape | None:
        return self.whole.required_event_shape()

    def inherited(self) -> Family | None:
        return self.whole.inherited()

    def check(self, components: int, event_shape: Shape, init: Root | None) -> None:
        self.whole.check(components, event_shape, init)

    def example(self, components: int, event_shape: Shape) -> Mixture:
        return self.whole.example(components, event_shape)

    def hints(self, event_shape: Shape) -> Hints:
        return self.whole.hints(event_shape)

    def adjusted(self, scaling: Scaling) -> Scaling:
        return self.whole.adjusted(scaling)

    def chart(self, scaling: Scaling, components: int, event_shape: Shape) -> Chart:
        return _MaskedChart(
            self.whole.chart(scaling, components, event_shape), jnp.arange(components) < self.size
        )


class _MaskedChart(Chart):
    whole: Chart
    is_on: Bool[Array, " R"]

    def decode(self, parameters: Parameters) -> Root:
        root: Any = self.whole.decode(parameters)
        return GaussianRootMixture(root.weights * self.is_on, root.means, root.covariances)

    def encode(self, root: Root) -> Parameters:
        return self.whole.encode(root)

    def start(self, attempt: Attempt) -> Parameters:
        return self.whole.start(attempt)

    @property
    def size(self) -> int:
        return self.whole.size

    @property
    def default_starts(self) -> int:
        return self.whole.default_starts

    def natural_steps(self, parameters: Parameters) -> Parameters:
        return self.whole.natural_steps(parameters)

    def bounds(self, parameters: Parameters) -> Bounds:
        return self.whole.bounds(parameters)

    def loosened(self, level: Int[Array, ""]) -> Chart:
        return dataclasses.replace(self, whole=self.whole.loosened(level))
