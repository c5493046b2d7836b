"""The seam between the time loop and whatever takes its steps."""

from typing import Protocol

import jax
from jax.typing import ArrayLike

from mvjax._compiler.runtime import Checkpointed
from mvjax._solver.loop.problem import Problem
from mvjax._solver.noise import Counter, Instant
from mvjax._solver.step import State


class Backend(Protocol):
    """Takes steps of all replicas on all devices. It knows nothing of save times or callbacks.

    The arguments are concrete in a direct call, and traced inside a scan. A step begins at a
    substep of the noise grid, whose number is its `origin`. Instances must be hashable.
    """

    def take_steps(
        self,
        problem: Problem,
        state: State,
        origin: Counter,
        count: ArrayLike,
        sample_steps: ArrayLike,
        policy: Checkpointed | None,
    ) -> State:
        """Take `count` whole steps. It may reuse the arrays of `state`.

        `state.samples` is written after each number of steps in `sample_steps`. With a `policy`,
        the result can be differentiated in either mode.
        """

    def take_partial_step(
        self,
        problem: Problem,
        state: State,
        origin: Counter,
        start: Instant,
        stop: Instant,
        step_end: Instant | None,
    ) -> State:
        """Take one step's part from `start` to `stop`, and leave `state` as it is.

        With a `step_end`, this only looks ahead to a save time, in a step that ends there.
        """

    def block_steps(self, device: jax.Device) -> int:
        """The host loop asks for a multiple of this many steps where it can."""
