"""A few particles that stand in for a run's measure, so that the model is cheap to probe."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from mvjax._base.settings import with_engine_settings
from mvjax._base.trees import subsample
from mvjax._equation.measure import (
    CellList,
    Context,
    Ensemble,
    Measure,
    MeasureLog,
    RecordingMeasure,
    Shard,
    cut_off,
    for_first_particle,
    for_params,
)
from mvjax._equation.model.box import box_of
from mvjax._equation.model.model import Model
from mvjax._equation.model.particle_params import ParticleParams, dummy_params, with_params

_NEIGHBOURS = 5


def mock_context(
    model: Any, count: int, particle_params: ParticleParams | None = None, **more: Any
) -> Context:
    """The context of `count` particles that stand in for those of a run of `model`."""
    return Context(
        Shard(count),
        particle_params=dummy_params(model, count) if particle_params is None else particle_params,
        model_with=None
        if model is None
        else Partial(lambda particle_params: with_params(model, particle_params)),
        periods=None if model is None else Partial(lambda *frame: box_of(model, *frame).periods()),
        is_mock=True,
        **more,
    )


class SampleMeasure(Measure):
    """The measure of a few `points`, which stand for all `whole` particles of a run of `model`.

    A model may hold an array with an entry for each particle, so `n` and `particles` keep their
    true size. Sums over so few pairs need no fast method.
    """

    whole: int = eqx.field(static=True)

    def __init__(self, points: Array, whole: int, model: Model, **options: Any) -> None:
        super().__init__(points, mock_context(model, len(points), **options))
        self.whole = whole

    @property
    def n(self) -> int:
        return self.whole

    @property
    @with_engine_settings
    def particles(self) -> Array:
        points = super().particles
        return jnp.resize(points, (self.whole, *points.shape[1:]))

    @with_engine_settings
    def convolve(self, kernel: Any, x: ArrayLike, *, growth: float = 0, method: Any = None) -> Any:
        tamed = self._tamed(kernel, growth)
        if not isinstance(method, CellList):
            return self.expect(lambda y: tamed(jnp.asarray(x, y.dtype) - y))
        # Where neighbours are rare, one in the sample would stand for far too many.
        ensemble, points = self._ensemble, self._ensemble.x.T
        is_near = jax.vmap(jax.vmap(cut_off(method, ensemble, lambda r: jnp.ones(()))))
        is_dense = is_near(points[:, None] - points).sum() >= _NEIGHBOURS * len(points)
        near = self.convolve(cut_off(method, ensemble, tamed), x)
        return near * jnp.where(is_dense, 1, len(points) / self.whole)


class Sample(NamedTuple):
    """Some particles, `(P[, d])`, with their per-particle parameters, each `(..., P)`."""

    points: Array
    particle_params: ParticleParams = ()

    @classmethod
    def of(cls, points: Array, model: Model) -> "Sample":
        """A sample of points whose parameters are not known, and so get dummy values."""
        return cls(points, dummy_params(model, len(points)))

    def few(self, most: int) -> "Sample":
        return Sample(
            subsample(self.points, most),
            tuple(subsample(a, most, -1) for a in self.particle_params),
        )

    def measure(self, whole: int, model: Model, **options: Any) -> SampleMeasure:
        return SampleMeasure(
            self.points, whole, model, particle_params=self.particle_params, **options
        )

    def each(self, f: Callable[..., Any], mu: Measure, *more: Array) -> Any:
        """`f(x, mu, *more)` for each particle, along the first axis."""

        def one(particle_params: ParticleParams, x: Array, *more: Array) -> Any:
            return f(x, for_params(mu, particle_params), *more)

        return jax.vmap(one, (-1, 0, *[0] * len(more)))(self.particle_params, self.points, *more)


def mock_measure(cloud: Array, model: eqx.Module) -> Measure:
    """A `mu` of `(N[, d])` points that serves any coefficient outside a run.

    Nothing is tamed, and a random batch is always the first particle.
    """
    context = mock_context(model, len(cloud), partners=Partial(_first_particles))
    return for_first_particle(Measure(cloud, context))


def _first_particles(particle: Array, count: int) -> Array:
    return jnp.zeros(count, jnp.int32)


def recording_measure(cloud: Array, model: eqx.Module, log: MeasureLog) -> Measure:
    """A `mu` of `(N[, d])` points, outside a run, that writes its use to `log`."""
    return RecordingMeasure(Ensemble(cloud.T, mock_context(model, len(cloud))), log)
