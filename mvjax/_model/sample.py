"""A few particles that stand in for a run's measure, so that the model is cheap to probe."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from mvjax._measure.ensemble import Context
from mvjax._measure.measure import Measure
from mvjax._measure.random_batch import RandomBatch
from mvjax._measure.shard import Shard


class SampleMeasure(Measure):
    """The measure of `points`, which a model takes for one of `whole` particles.

    A model may hold an array with an entry for each particle, so `n` and `particles` keep their
    true size. Sums over so few pairs need no fast method.
    """

    whole: int = eqx.field(static=True)

    def __init__(self, points: Array, whole: int, tame: Any = None) -> None:
        super().__init__(points, Context(Shard(len(points)), tame=tame))
        self.whole = whole

    @property
    def n(self) -> int:
        return self.whole

    @property
    def particles(self) -> Array:
        points = super().particles
        return jnp.resize(points, (self.whole, *points.shape[1:]))

    def convolve(self, kernel: Any, x: Any, *, growth: float = 0, method: Any = None) -> Any:
        tamed = self._tamed(kernel, growth)
        return self.expect(lambda y: tamed(jnp.asarray(x, y.dtype) - y))


class BatchedMeasure(SampleMeasure):
    """The same, but a `RandomBatch` is as noisy as in a run: by the point `first`, scaled down."""

    first: Array

    def __init__(self, points: Array, whole: int, first: Array) -> None:
        super().__init__(points, whole)
        self.first = first

    def convolve(self, kernel: Any, x: Any, *, growth: float = 0, method: Any = None) -> Any:
        exact = super().convolve(kernel, x)
        if not isinstance(method, RandomBatch):
            return exact
        points = self._ensemble.x.T
        one = SampleMeasure(points[self.first % len(points)][None], self.whole).convolve(kernel, x)
        return exact + (one - exact) / method.size**0.5


def evenly(points: Any, most: int, axis: int = 0) -> Any:
    """At most `most` of the points. An odd stride keeps both kinds of a cloud that alternates."""
    stride = (max(points.shape[axis] // most, 1) - 1) | 1
    return points[(slice(None),) * (axis % points.ndim) + (slice(0, stride * most, stride),)]
