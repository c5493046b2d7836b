"""Everything that a step needs, apart from the state."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from mvjax._base.checks import is_traced
from mvjax._base.platforms import runs_cpu_form
from mvjax._engine.assigning import local_values
from mvjax._engine.layout import Layout
from mvjax._laws.levy import Source
from mvjax._model.boundary import has_walls
from mvjax._model.dynamics import Dynamics
from mvjax._model.jumps import jump_sources
from mvjax._model.model import Model
from mvjax._model.outline import edition_of_model
from mvjax._model.traits import Traits
from mvjax._noise.bits import Counter, Purpose, Stream
from mvjax._noise.census import load_for
from mvjax._noise.events import is_crowded
from mvjax._noise.field import Instant, NoiseField
from mvjax._schemes.applying import apply_scheme
from mvjax._schemes.cloud import Cloud
from mvjax._schemes.coefficients import Tamed
from mvjax._schemes.raw_step import RawStep
from mvjax._schemes.scheme import Scheme
from mvjax._usercode.editions import Edition, edition_of, has_user_code


class Clock(NamedTuple):
    """A time grid, and the noise that lives on it."""

    stream: Stream
    dt: Any
    noise_dt: Any
    cells: Any  # Noise cells in a step: the int 1, which needs no loop, or an array.
    epoch: Any = None  # The time of cell 0, if it is not 0.


class Problem(eqx.Module):
    """Only a change in its structure compiles again. If `scored`, paths carry their likelihood."""

    model: Model
    scheme: Scheme
    clock: Clock
    layout: Layout = eqx.field(static=True)
    scored: bool = eqx.field(static=True)
    edition: Edition = eqx.field(static=True)  # The model's.
    scheme_edition: Edition = eqx.field(static=True, default=Edition())
    walled: bool = eqx.field(static=True, default=False)
    crowded: bool = eqx.field(static=True, default=False)  # As in `NoiseField`.
    nested: bool = eqx.field(static=True, default=False)  # So is this.
    load: float | None = eqx.field(static=True, default=None)  # As in `Room`, if it is known.

    @classmethod
    def of(
        cls, model: Model, scheme: Scheme, clock: Clock, layout: Layout, scored: bool = False
    ) -> "Problem":
        """The problem as its code stands today."""
        walled, edition = has_walls(model), edition_of_model(model, layout.frame)
        problem = cls(model, scheme, clock, layout, scored, edition, walled=walled)
        if not has_user_code(type(scheme)):
            return problem
        small = dataclasses.replace(problem, layout=Layout(layout.n, layout.shape, layout.dtype))
        return dataclasses.replace(problem, scheme_edition=edition_of(small, _outline_of_step))

    @property
    def too_small_for_threads(self) -> bool:
        """Read by `compiled`. Waking a second thread costs more than such a step does."""
        return self.layout.numbers < 6000

    def expecting(self, jumps: Any, device: Any) -> "Problem":
        """Tuned for so many `jumps` for a particle and noise cell. That changes the speed alone."""
        load = None if is_traced(jumps) or runs_cpu_form(device) else load_for(float(jumps))
        crowded = is_crowded(jumps, self.layout.n)
        return dataclasses.replace(self, crowded=crowded, load=load) if crowded or load else self

    def on(self, clock: Clock) -> "Problem":
        return dataclasses.replace(self, clock=clock)

    def field(self, replica: Any, origin: Counter) -> NoiseField:
        noise_dt = jnp.asarray(self.clock.noise_dt, self.layout.dtype)
        stream = self.clock.stream.split(Purpose.REPLICA, replica)
        shard, epoch = self.layout.shard, self.clock.epoch
        return NoiseField(stream, shard, origin, noise_dt, epoch, self.crowded, nested=self.nested)

    def tamed(self) -> Tamed:
        layout = self.layout
        dynamics = Dynamics(self.model, layout.frame, self.clock.noise_dt, self.walled)
        return Tamed(
            self.scheme, Traits(dynamics, layout.n), jnp.asarray(self.clock.dt, layout.dtype)
        )

    def sources(self) -> tuple[Source, ...]:
        return jump_sources(self.model, self.clock.noise_dt, self.layout.frame)

    def stepper(self, replica: Any) -> Callable[[NoiseField, Instant, Instant], RawStep]:
        tamed, own = self.tamed(), local_values(self.model, replica, self.layout.shard)

        def step(field: NoiseField, start: Instant, stop: Instant) -> RawStep:
            return RawStep(tamed.scheme, tamed.traits, tamed.dt, field, start, stop, own)

        return step

    def at_rest(self, replica: Any) -> RawStep:
        """A step of no length, for its measure and its coefficients."""
        return self.stepper(replica)(self.field(replica, Counter.of(0)), Instant(), Instant())


def _outline_of_step(problem: Problem, seed: Array) -> Cloud:
    step = problem.stepper(0)(problem.field(0, Counter.of(0)), Instant(), Instant(1))
    return apply_scheme(step, problem.layout.state_of(seed).cloud)
