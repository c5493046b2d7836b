"""The protocol for a quantity that a run carries beside its particles."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
from jax import Array

from mvjax._equation.measure import Carried
from mvjax._equation.model import Frame, Model, ModelInfo
from mvjax._solver.step.raw_step import RawStep
from mvjax._solver.step.state import State

# Gives the whole step, and where the scheme would end it. A save time inside a step gets one.
FullStep = Callable[[], tuple[RawStep, Array]]


class Tracker(eqx.Module):
    """Owns the entries called `name` in a run's `Carried`. List a new one in `trackers.py`.

    One that `solve`'s arguments ask for is passed to `Problem.of` instead.

    Its methods see one system's particles on one device, along the last axis. To sum over all
    devices, use `step.measure` or `step.noise.shard`.

    Attributes:
        name: The key in `Carried.per_particle`, in `Carried.per_system`, or in both.
        only_for_derivatives: Whether only its derivative ever changes. A direct call then leaves
            it out, and no file stores it.
    """

    name: ClassVar[str]
    only_for_derivatives: ClassVar[bool] = False

    def is_needed(self, model: Model, info: ModelInfo, frame: Frame, previous: Carried) -> bool:
        """Whether a run needs it. `previous` is what the run that it continues has carried."""
        return True

    def for_pilot(self) -> "Tracker | None":
        """What stands for it in a pilot, which repeats some of a run's steps to see their error."""
        return None if self.only_for_derivatives else self

    @abc.abstractmethod
    def start(self, step: RawStep, state: State) -> State:
        """Add the entries at t0, unless an earlier run has left them. `step` has no length."""

    def prepare(self, step: RawStep, state: State) -> State:
        """Change the entries as a step begins. The trackers do so in reverse order."""
        return state

    def update(self, step: RawStep, before: State, after: State, full: FullStep | None) -> State:
        """Return `after`, which the scheme has made of `before`, with the entries updated.

        It may also move the particles. If `full` is not None, `step` only looks ahead to a save
        time, and what is saved there must agree with the whole step that follows.
        """
        return after
