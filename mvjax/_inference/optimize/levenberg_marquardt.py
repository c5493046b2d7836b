"""Levenberg and Marquardt's method with bounds. On a log-likelihood it is damped Fisher scoring."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvjax._inference.optimize.objective import Derivatives, Iterate, Objective

_SETTLED = 0.02  # The squared length of the step that is left, in standard errors.
_DAMPINGS = 10.0 ** np.arange(-5, 9)


class OptResult(NamedTuple):
    """Where a search ended. `remaining` is the step that is left, in standard errors."""

    theta: np.ndarray
    iterate: Iterate
    derivatives: Derivatives
    free: np.ndarray
    remaining: float

    @property
    def step(self) -> np.ndarray:
        """The Newton step that is left, if it is too short to need a check, or else 0."""
        return (
            self.derivatives.inverse(self.free) @ self.derivatives.gradient * (self.remaining < 0.5)
        )

    @property
    def is_sound(self) -> bool:
        """Whether the search has converged, to a point where the data fix every free parameter."""
        return self.remaining < 0.5 and not self.derivatives.unidentified(self.free).any()


class StepBudget:
    """The steps that are left. `record` is told the objective's value after each."""

    def __init__(self, steps: int, record: Callable[[float], None] = lambda value: None) -> None:
        self.steps, self._record = steps, record

    def spend(self, value: float) -> None:
        self.steps -= 1
        self._record(value)


def levenberg_marquardt(
    objective: Objective, iterate: Iterate, budget: StepBudget, most: int | None = None
) -> OptResult:
    """Go to the nearest maximum, in at most `most` steps."""
    most = budget.steps if most is None else most
    while True:
        derivatives = objective.derivatives(iterate)
        if not np.isfinite([derivatives.information, derivatives.scatter]).all():
            derivatives = Derivatives(
                np.zeros_like(derivatives.scores),
                np.zeros_like(derivatives.information),
                derivatives.fd_steps,
            )
            return OptResult(
                objective.theta(iterate.u),
                iterate,
                derivatives,
                np.ones(len(iterate.u), bool),
                np.inf,
            )
        free = ~objective.pinned(iterate.u, derivatives)
        left = float(derivatives.gradient @ derivatives.inverse(free) @ derivatives.gradient)
        goes_on = (
            left > (_SETTLED if objective.is_costly else _SETTLED**2)
            and min(budget.steps, most) > 0
        )
        if not goes_on or (better := _step(objective, iterate, derivatives, free, left)) is None:
            return OptResult(objective.theta(iterate.u), iterate, derivatives, free, left**0.5)
        iterate, most = better, most - 1
        budget.spend(iterate.value)


def _step(
    objective: Objective,
    iterate: Iterate,
    derivatives: Derivatives,
    free: np.ndarray,
    left: float,
) -> Iterate | None:
    """A better point, by a Newton step that is damped until it gains. None if there is none."""
    target = bounded_step(objective, iterate.u, derivatives, free)
    trial = objective.at(target)
    if left < objective.roughness and trial.value > iterate.value - objective.roughness:
        return trial
    if trial.value > iterate.value:
        return _line_search(objective, iterate, trial, derivatives.gradient @ (target - iterate.u))
    # A product such as k (level - x) is solved by two full steps, of which the first may be worse.
    if left > 100 and trial.value > -np.inf:
        there = objective.derivatives(trial)
        if np.isfinite(there.information).all():
            trial = objective.at(
                bounded_step(objective, trial.u, there, ~objective.pinned(trial.u, there))
            )
            if trial.value > iterate.value:
                return trial
    weakest = derivatives.axes(free)[0]
    for damping in _DAMPINGS[weakest[weakest > 0].min() / 2 <= _DAMPINGS]:
        if (
            trial := objective.at(bounded_step(objective, iterate.u, derivatives, free, damping))
        ).value > iterate.value:
            return trial
    return None


def bounded_step(
    objective: Objective,
    u: np.ndarray,
    derivatives: Derivatives,
    free: np.ndarray,
    damping: float = 0.0,
) -> np.ndarray:
    """The end of a Newton step.

    An entry that would pass its limit stops there, and the rest adapt.
    """
    step, (low, high) = np.zeros(len(u)), objective.step_limits(u)
    while free.any():
        aim = step + derivatives.inverse(free, damping) @ (
            derivatives.gradient - derivatives.information @ step
        )
        if not (crossing := (aim < low) | (aim > high)).any():
            return u + aim
        step, free = np.where(crossing, aim.clip(low, high), step), free & ~crossing
    return u + step


def _line_search(objective: Objective, iterate: Iterate, best: Iterate, promised: float) -> Iterate:
    """Try other lengths of a step whose gain is not a quadratic's: half of `promised`."""
    step, share = best.u - iterate.u, (best.value - iterate.value) / max(promised, 1e-300)
    if 0.35 < share < 0.62:
        return best
    length = 0.5 / max(1 - share, 1 / 8)
    for _ in range(30):
        other = objective.at(objective.towards(iterate.u, length * step))
        if not other.value > best.value:
            break
        best, length = other, 3 * length
        if share < 0.7:
            break
    return best
