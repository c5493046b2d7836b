"""A few particles that stand in for a run's measure, so that the model is cheap to probe."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from mvjax._base.trees import evenly, taken
from mvjax._measure.cell_list import CellList, cut_off
from mvjax._measure.ensemble import Context
from mvjax._measure.lifting import asked_with
from mvjax._measure.measure import Measure
from mvjax._measure.random_batch import RandomBatch
from mvjax._measure.shard import Shard
from mvjax._model.individuals import Own, stand_ins, with_own

_NEIGHBOURS = 5


def rehearsal(model: Any, count: int, own: Own | None = None, **more: Any) -> Context:
    """The context of `count` particles that stand in for those of a run of `model`."""
    return Context(
        Shard(count),
        own=stand_ins(model, count) if own is None else own,
        model_with=None if model is None else Partial(lambda own: with_own(model, own)),
        rehearsal=True,
        **more,
    )


class SampleMeasure(Measure):
    """The measure of `points`, which `model` takes for one of `whole` particles.

    A model may hold an array with an entry for each particle, so `n` and `particles` keep their
    true size. Sums over so few pairs need no fast method.
    """

    whole: int = eqx.field(static=True)

    def __init__(self, points: Array, whole: int, model: Any, **options: Any) -> None:
        super().__init__(points, rehearsal(model, len(points), **options))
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
        if not isinstance(method, CellList):
            return self.expect(lambda y: tamed(jnp.asarray(x, y.dtype) - y))
        # Where neighbours are rare, one in the sample would stand for far too many.
        ensemble, points = self._ensemble, self._ensemble.x.T
        is_near = jax.vmap(jax.vmap(cut_off(method, ensemble, lambda r: jnp.ones(()))))
        is_dense = is_near(points[:, None] - points).sum() >= _NEIGHBOURS * len(points)
        near = self.convolve(cut_off(method, ensemble, tamed), x)
        return near * jnp.where(is_dense, 1, len(points) / self.whole)


class BatchedMeasure(SampleMeasure):
    """The same, but a `RandomBatch` is as noisy as in a run: by the point `first`, scaled down."""

    first: Array

    def __init__(self, mu: Any, first: Array) -> None:
        self._ensemble, self.whole, self.first = mu._ensemble, mu.whole, first

    def convolve(self, kernel: Any, x: Any, *, growth: float = 0, method: Any = None) -> Any:
        exact = super().convolve(kernel, x, method=method)
        if not isinstance(method, RandomBatch):
            return exact
        ensemble = self._ensemble
        y, weight = taken((ensemble.x, ensemble.weights), self.first % ensemble.shard.n)
        one = ensemble.weigh(self._tamed(kernel, 0)(jnp.asarray(x, y.dtype) - y), weight)
        return exact + (one - exact) / method.size**0.5


class Sample(NamedTuple):
    """Some particles, `(P[, d])`, and along the last axis their own values."""

    points: Array
    own: Own = ()

    @classmethod
    def of(cls, points: Array, model: Any) -> "Sample":
        """For points whose own values are not known."""
        return cls(points, stand_ins(model, len(points)))

    def few(self, most: int) -> "Sample":
        return Sample(evenly(self.points, most), tuple(evenly(a, most, -1) for a in self.own))

    def measure(self, whole: int, model: Any, **options: Any) -> SampleMeasure:
        return SampleMeasure(self.points, whole, model, own=self.own, **options)

    def each(self, f: Callable[..., Any], mu: Measure, *more: Array) -> Any:
        """`f(x, mu, *more)` for each particle, along the first axis."""

        def one(own: Own, x: Array, *more: Array) -> Any:
            return f(x, asked_with(mu, own), *more)

        return jax.vmap(one, (-1, 0, *[0] * len(more)))(self.own, self.points, *more)
