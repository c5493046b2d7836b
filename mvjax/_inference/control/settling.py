"""Train until further cycles, on ever shorter steps, change the cost by less than a tolerance."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvjax._base.errors import SimulationError
from mvjax._inference.control.rollout import Fields, Rollout
from mvjax._inference.control.training import Cycle, Trainer
from mvjax._solver.loop import Status, raise_failure

MOST_STEPS = 2**12
_FIRST_CYCLE = 200  # Updates.
_CALM_CYCLES = 3  # So many in a row must change little. Each is followed by a halving of the step.
BOLDNESS, _LEAST_BOLDNESS = 0.05, 1e-8  # The highest rate of a cycle, as a share of a scale.


class Settled(NamedTuple):
    """Where training has ended. `reason` says why, if that was before it had settled."""

    fields: Fields
    costs: list[float]  # Of every update.
    last: Cycle
    length: int  # The updates in a cycle by then.
    reason: str = ""


def make_stable(trainer: Trainer, fields: Fields, rollout_in: Callable[[int], Rollout]) -> None:
    """Shorten the trainer's step until the first policy has a finite cost."""
    while True:
        costs, faults = trainer.sampled(fields, fields, trainer.fresh())
        if faults:
            raise_failure(Status._make([False, faults, np.inf, False]), fix="")
        if np.isfinite(costs).all():
            return
        if (steps := 4 * trainer.rollout.steps) > MOST_STEPS:
            raise SimulationError(
                f"The cost is not finite before any training, even in {steps // 4} steps. Check "
                "that mv.solve can run the model, and that both costs are defined at its particles."
            )
        trainer.rollout = rollout_in(steps)


def settle(
    trainer: Trainer,
    fields: Fields,
    rollout_in: Callable[[int], Rollout] | None,
    optimiser: Any,
    tolerance: Callable[[float], float],
    deadline: float,
    show: Callable[[], None],
) -> Settled:
    """Without `rollout_in`, the steps stay as they are. `optimiser` is the user's, or None."""
    count, boldness, calm, costs = _FIRST_CYCLE, BOLDNESS, 0, list[float]()
    own, rates = optimiser and (optimiser, optimiser.init(fields)), None
    while True:
        if not own:
            rates = {name: boldness * scale for name, scale in trainer.scales(fields).items()}
        cycle = trainer.cycle(fields, count, rates, deadline, own=own, show=show)
        own, accepted = own and (optimiser, cycle.state), tolerance(trainer.cost(fields))
        costs += cycle.costs
        # In a game the cost may rightly rise. But in the new law, the new policy should be better.
        gain = change = trainer.gain(fields, cycle.fields, accepted / 4, cycle.fields)
        if trainer.rollout.is_game:
            change = trainer.gain(fields, cycle.fields, accepted / 4)
        is_better = gain.value > -accepted * cycle.is_whole
        fields, boldness = (cycle.fields, boldness) if is_better else (fields, boldness / 4)
        size = max(abs(gain.value), abs(change.value)) if is_better else np.inf
        found = Settled(fields, costs, cycle, count)
        calm = calm + 1 if size <= 2 * accepted else 0
        if cycle.is_whole and calm >= _CALM_CYCLES and size <= accepted:
            return found
        if time.monotonic() > deadline:
            return found._replace(reason="budget")
        if not is_better and (own or boldness < _LEAST_BOLDNESS):
            return found._replace(reason="worse")
        needs_steps = calm or np.isnan(cycle.costs).any()
        if rollout_in and needs_steps and 2 * trainer.rollout.steps <= MOST_STEPS:
            trainer.rollout = rollout_in(2 * trainer.rollout.steps)
        elif is_better:
            count *= 2
