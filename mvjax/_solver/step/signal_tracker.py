"""Report a signal that is read outside its times, where only the run can show that."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from mvjax._compiler.rewrites import without_effects
from mvjax._equation.measure import Carried, Measure, lift
from mvjax._equation.model import (
    Frame,
    Model,
    ModelInfo,
    as_written,
    particle_model,
    reading_signals,
)
from mvjax._solver.step.cloud import Fault
from mvjax._solver.step.raw_step import RawStep
from mvjax._solver.step.state import State
from mvjax._solver.step.tracker import FullStep, Tracker


class SignalTracker(Tracker):
    """It carries nothing. Such a read gives NaN, but a comparison in the model could hide that."""

    name: ClassVar[str] = "signals"

    def is_needed(self, model: Model, info: ModelInfo, frame: Frame, previous: Carried) -> bool:
        return bool(info.signals.elsewhere)

    def for_pilot(self) -> None:
        return None

    def start(self, step: RawStep, state: State) -> State:
        return state

    def update(self, step: RawStep, before: State, after: State, full: FullStep | None) -> State:
        @without_effects
        def is_outside(mu: Measure, x: Array) -> Array:
            outside: list[Array] = []
            with reading_signals(outside=outside):
                as_written(particle_model(step.dynamics.model, mu), step.t, x, mu, 0)
            return jnp.array([False, *outside]).any() & jnp.isfinite(x).all()

        return after.flagged(Fault.SIGNAL, lift(is_outside, step.measure(before.cloud), before.x))
