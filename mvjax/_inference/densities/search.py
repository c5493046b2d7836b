"""Maximise a log-likelihood, with restarts that get the search off a plateau."""

from collections.abc import Iterator

import numpy as np

from mvjax._inference.densities.log_likelihood import LogLikelihood
from mvjax._inference.optimize import (
    Iterate,
    OptResult,
    StepBudget,
    bounded_step,
    levenberg_marquardt,
)

_POWERS = np.array([0.5, 1, 2, 3, 4, 6, 9])
_FEW = 12  # The most parameters for which each is tried alone.
_ESCAPES = 6


def search(
    objective: LogLikelihood, theta: np.ndarray, budget: StepBudget, *, widely: bool
) -> OptResult | None:
    """Maximise from `theta`, and restart if the optimum is in doubt or if `widely`.

    It returns None if the likelihood is not finite at `theta`.
    """
    if (start := objective.reparametrize(theta)).value == -np.inf:
        return None
    patience = 10 if widely else 40
    best = levenberg_marquardt(objective, start, budget, patience)
    if widely and best.derivatives.unidentified(best.free).any():
        for other in _one_at_a_time(objective, start):
            found = levenberg_marquardt(objective, other, StepBudget(min(budget.steps, 10)))
            best = found if found.iterate.value > best.iterate.value + 1 else best
            if best.is_sound:
                break
    for turn in range(_ESCAPES):
        if best.is_sound and not widely:
            return best
        tried = objective.each(objective.at, _far_points(objective, best))
        other = max(tried, key=lambda iterate: iterate.value, default=best.iterate)
        has_escaped = other.value > best.iterate.value + 1
        if not has_escaped and best.remaining < 0.5:
            return best
        if budget.steps <= 0:
            break
        if has_escaped:
            budget.spend(other.value)
        start = objective.reparametrize(objective.theta(other.u if has_escaped else best.iterate.u))
        best = levenberg_marquardt(objective, start, budget, patience * (turn + 1))
    return best if best.is_sound else best._replace(remaining=np.inf)


def _one_at_a_time(objective: LogLikelihood, start: Iterate) -> Iterator[Iterate]:
    """Starts at which one entry has been solved for, with the others as they are."""
    count, derivatives = len(start.u), objective.derivatives(start)
    if count <= _FEW and np.isfinite(derivatives.information).all():
        for alone in np.eye(count, dtype=bool):
            if (
                iterate := objective.at(bounded_step(objective, start.u, derivatives, alone))
            ).value > start.value:
                yield iterate


def _far_points(objective: LogLikelihood, optimum: OptResult) -> list[np.ndarray]:
    """Other orders of magnitude for each entry, and along the two least informed directions."""
    u, powers = optimum.iterate.u, np.concatenate([_POWERS, -_POWERS])[:, None]
    alone = np.eye(len(u)) if len(u) <= _FEW else np.zeros((0, len(u)))
    _, axes, unit = optimum.derivatives.axes(optimum.free)
    ridges = np.divide(axes.T[:2] * unit, u, out=0 * axes.T[:2], where=u != 0)
    ridges = [ridge / np.abs(ridge).max() for ridge in ridges if ridge.any()]
    factors = [
        f for way in (*alone * (1 + np.abs(objective.sign)), *ridges) for f in 10 ** (powers * way)
    ]
    points = [u * factor for factor in (*factors, *(1 - 2 * alone))]
    return [
        p for p in points if ((objective.low < p) & (p < objective.high)).all() and (p != u).any()
    ]
