"""What lies behind a scheme's `Step`: the coefficients and the noise between two instants."""

import dataclasses
import enum
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from mvjax._laws.levy import Source
from mvjax._measure.ensemble import Context
from mvjax._measure.measure import Measure
from mvjax._measure.totals import Totals
from mvjax._model.individuals import Own, with_own
from mvjax._model.likelihood import watched
from mvjax._noise.brownian import brownian, stage_normals
from mvjax._noise.field import Instant, NoiseField
from mvjax._schemes.cloud import Cloud
from mvjax._schemes.coefficients import Tamed


class Noise(enum.Enum):
    """The kinds of noise that a model may have, as messages name them."""

    BROWNIAN = "Brownian noise"
    COMMON = "common noise"
    JUMPS = "jumps"
    SHOCKS = "common jumps"
    STABLE = "stable noise"


@dataclasses.dataclass(frozen=True)
class RawStep(Tamed):
    """One step of length `dt`, or the part of it between two instants."""

    field: NoiseField
    start: Instant
    stop: Instant
    own: Own = ()  # The values of this device's particles.
    totals: Totals = dataclasses.field(default_factory=Totals)
    point: Callable[[Array], Array] = lambda x: x  # Where a particle's jumps are taken.
    taken: set[Noise] = dataclasses.field(default_factory=set)  # What the scheme has asked for.

    @property
    def sources(self) -> dict[int, Source]:
        """Those from which each particle has events of its own, by index."""
        return {k: s for k, s in enumerate(self.dynamics.jumps.sources) if s.has_own_events}

    @property
    def t(self) -> Array:
        return self.field.time(self.start)

    @property
    def h(self) -> Array:
        """The length of this step, which is `dt` unless it is cut short."""
        return self.since_start(self.stop)

    def since_start(self, instant: Instant) -> Array:
        dtype = self.field.dtype
        return (instant.in_cells(dtype) - self.start.in_cells(dtype)) * self.field.noise_dt

    def halves(self) -> tuple["RawStep", "RawStep"]:
        dtype = self.field.dtype
        cells = (self.start.in_cells(dtype) + self.stop.in_cells(dtype)) / 2
        middle = Instant(jnp.floor(cells).astype(jnp.int32), cells % 1)
        return dataclasses.replace(self, stop=middle), dataclasses.replace(self, start=middle)

    def measure(self, cloud: Cloud, *, stepping: bool = True) -> Measure:
        """The empirical measure of a cloud. An observer's, not `stepping`, tames nothing."""
        dynamics = self.dynamics
        context = Context(
            self.field.shard,
            score=cloud.score,
            watched=watched(dynamics.jumps.sources, cloud.x) if cloud.score is not None else None,
            tame=Partial(self.tamer) if stepping else None,
            partners=Partial(self._partners) if self.scheme.takes_random_batches else None,
            pairwise=stepping and self.traits.pairwise,
            total=self.totals.known(cloud.x),
            own=self.own,
            model_with=Partial(lambda own: with_own(dynamics.model, own)),
            hits=cloud.hits,
            periodic=dynamics.box().periodic_axes if dynamics.walled else (),
            personal=stepping and self.traits.personal,
        )
        return Measure(cloud.x.T, context)

    @property
    def _partners(self) -> Callable[..., Array]:
        return lambda *args: self.field.partners(*args)  # noqa: PLW0108 (a hashable wrapper)

    def dw(
        self, until: Instant | None = None, *, index: Array | None = None, common: bool = False
    ) -> Array:
        """The Brownian increments from `start` to `stop`, or to `until`."""
        shape = self._noise_shape(common)
        self.taken.add(Noise.COMMON if common else Noise.BROWNIAN)
        increment = brownian(self.field, shape, until or self.stop, index=index, common=common)
        if self.start.fraction is not None:
            increment -= brownian(self.field, shape, self.start, index=index, common=common)
        return increment[..., 0] if common else increment

    def spare_dw(self, *, common: bool = False) -> Array:
        """An independent copy of each particle's ΔB, which is no part of the path."""
        other = stage_normals(self.field, self._noise_shape(common), self.start, common=common)
        return (
            self.for_all(jnp.sqrt(self.h) * other[..., 0]) if common else jnp.sqrt(self.h) * other
        )

    def for_all(self, value: Array) -> Array:
        """A value that the particles share, with an entry for each."""
        return jnp.broadcast_to(value[..., None], (*value.shape, self.field.shard.size))

    def _noise_shape(self, common: bool) -> tuple[int, ...]:
        dynamics = self.dynamics
        return self.traits.noise_shape(dynamics.common_diffusion if common else dynamics.diffusion)
