"""What lies behind a scheme's `Step`: the coefficients and the noise between two instants."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from mvjax._base.trees import replace_fields, take_last
from mvjax._equation.laws import Source
from mvjax._equation.measure import (
    OUT_OF_REACH,
    PAST,
    SCORE,
    Carried,
    Context,
    KnownSums,
    Measure,
    each,
)
from mvjax._equation.model import Model, ParticleParams, score_params, with_params
from mvjax._solver.noise import Instant, NoisePath, brownian, stage_normals
from mvjax._solver.step.cloud import Cloud, with_score_of
from mvjax._solver.step.coefficients import TamedCoefficients
from mvjax._solver.step.guide import GUIDE, Guide
from mvjax._solver.step.remembering import StepMemory


class Noise(enum.Enum):
    """The kinds of noise that a model may have, as messages name them."""

    BROWNIAN = "Brownian noise"
    COMMON = "common noise"
    JUMPS = "jumps"
    SHOCKS = "common jumps"
    STABLE = "stable noise"


class Others(NamedTuple):
    """The other players of a game, as the step begins: their particles and their model."""

    x: Array
    carried: Carried
    model: Model


@dataclasses.dataclass(frozen=True)
class RawStep(TamedCoefficients):
    """One step of length `dt`, or the part of it between two instants."""

    noise: NoisePath
    start: Instant
    stop: Instant
    carried: Carried  # As it is at the step's start.
    particle_params: ParticleParams = ()  # Those of this device's particles.
    is_real_system: Array | None = None  # As in `Context`.
    guide: Guide | None = None  # If some particles are tagged, and steered to a rare event.
    others: Others | None = None  # If it is set, `mu` is their law and not that of the particles.
    known_sums: KnownSums = dataclasses.field(default_factory=KnownSums)
    point: Callable[[Array], Array] = lambda x: x  # Where a particle's jumps are taken.
    first: Array | None = None  # The particles that the scheme was given. Any others are a stage.
    taken: set[Noise] = dataclasses.field(default_factory=set)  # What the scheme has asked for.
    # For each time that it has asked for jumps, whether each began where the one before had ended.
    in_turn: list[bool] = dataclasses.field(default_factory=list)

    @property
    def sources(self) -> dict[int, Source]:
        """The sources from which each particle has events of its own, by index."""
        return {k: s for k, s in enumerate(self.dynamics.jumps.sources) if s.has_own_events}

    @property
    def candidate_rates(self) -> list[Any]:
        """The rate of each of those sources' events, of which thinning may keep only some."""
        sources = [*self.sources.values()]
        return self.guide.candidate_rates(sources) if self.guide else [s.rate for s in sources]

    @property
    def t(self) -> Array:
        return self.noise.time(self.start)

    @property
    def h(self) -> Array:
        """The length of this step, which is `dt` unless it is cut short."""
        return self.since_start(self.stop)

    def since_start(self, instant: Instant) -> Array:
        dtype = self.noise.dtype
        return (instant.in_substeps(dtype) - self.start.in_substeps(dtype)) * self.noise.noise_dt

    def halves(self) -> tuple["RawStep", "RawStep"]:
        dtype = self.noise.dtype
        substeps = (self.start.in_substeps(dtype) + self.stop.in_substeps(dtype)) / 2
        middle = Instant(jnp.floor(substeps).astype(jnp.int32), substeps % 1)
        return dataclasses.replace(self, stop=middle), dataclasses.replace(self, start=middle)

    def measure(self, cloud: Cloud, *, stepping: bool = True) -> Measure:
        """The empirical measure of a cloud. If it is not for `stepping`, it tames no kernel.

        A stage's particles count as lying `inside` the walls.
        """
        dynamics, use = self.dynamics, self.info.measure
        sources, is_scored = dynamics.jumps.sources, cloud.score is not None
        context = Context(
            self.noise.shard,
            carried=with_score_of(cloud, self.carried),
            score_params=score_params(sources, cloud.x) if is_scored else None,
            tame=Partial(self.tamer) if stepping else None,
            partners=Partial(self._partners) if self.scheme.takes_random_batches else None,
            pairwise=stepping and use.expect_depends_on_x and not use.weights_depend_on_x,
            total=self.known_sums.known(cloud.x),
            particle_params=self.particle_params,
            model_with=Partial(lambda params: with_params(dynamics.model, params)),
            periods=Partial(lambda *frame: dynamics.box().periods()),
            weights_depend_on_x=stepping and use.weights_depend_on_x,
            is_real_system=self.is_real_system,
        )
        if others := self.others:
            other_with = Partial(lambda params: with_params(others.model, params))
            carried = others.carried.without([SCORE])
            context = replace_fields(context, carried=carried, other_with=other_with, total=None)
            return Measure(others.x.T, replace_fields(context, score_params=None))
        if not stepping:
            context = replace_fields(context, memory=OUT_OF_REACH)
        elif self.info.delays and PAST in self.carried.per_system:
            memory = StepMemory(dynamics, self.info.delays.summaries, context, self.t, self.h)
            context = replace_fields(context, memory=memory.attached())
        mu = Measure(cloud.x.T, context)
        if self.first is None or cloud.x is self.first or not self.can_stop:
            return mu
        return Measure(each(lambda mu, x: self.inside(x, mu), mu, cloud.x).T, context)

    @property
    def _partners(self) -> Callable[..., Array]:
        return lambda *args: self.noise.partners(*args)  # noqa: PLW0108 (a hashable wrapper)

    def dw(
        self, until: Instant | None = None, *, index: Array | None = None, common: bool = False
    ) -> Array:
        """The Brownian increments from `start` to `stop`, or to `until`."""
        shape = self._noise_shape(common)
        self.taken.add(Noise.COMMON if common else Noise.BROWNIAN)
        increment = brownian(self.noise, shape, until or self.stop, index=index, common=common)
        if self.start.fraction is not None:
            increment -= brownian(self.noise, shape, self.start, index=index, common=common)
        if self.guide:
            drift = self.carried.per_particle[GUIDE]["drift"]
            drift = drift if index is None else take_last(drift, index)
            increment += drift * self.since_start(until or self.stop)
        return increment[..., 0] if common else increment

    def spare_dw(self, *, common: bool = False) -> Array:
        """An independent copy of each particle's ΔB, which is no part of the path."""
        other = stage_normals(self.noise, self._noise_shape(common), self.start, common=common)
        return (
            self.for_all(jnp.sqrt(self.h) * other[..., 0]) if common else jnp.sqrt(self.h) * other
        )

    def for_all(self, value: Array) -> Array:
        """A value that the particles share, with an entry for each."""
        return jnp.broadcast_to(value[..., None], (*value.shape, self.noise.shard.size))

    def _noise_shape(self, common: bool) -> tuple[int, ...]:
        return self.info.common_shape if common else self.info.brownian_shape
