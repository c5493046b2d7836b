"""Fisher's scoring, damped as by Levenberg and Marquardt, and ways off a plateau."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mvjax._fitting.surface import Slopes, Spot, Surface

_SETTLED = 0.02  # The squared length of the step that is left, in standard errors.
_DAMPINGS = 10.0 ** np.arange(-5, 9)
_POWERS = np.array([0.5, 1, 2, 3, 4, 6, 9])
_FEW = 12  # Parameters, if each is to be tried alone.
_ESCAPES = 6


class Summit(NamedTuple):
    """Where a search ended. `remaining` is the step that is left, in standard errors."""

    theta: np.ndarray
    spot: Spot
    slopes: Slopes
    free: np.ndarray
    remaining: float

    @property
    def step(self) -> np.ndarray:
        """The last one, which is too short to need a check, or else 0."""
        return self.slopes.inverse(self.free) @ self.slopes.gradient * (self.remaining < 0.5)

    @property
    def is_sound(self) -> bool:
        return self.remaining < 0.5 and not self.slopes.unidentified(self.free).any()


class Budget:
    """The steps that are left. `record` is told the log-likelihood after each."""

    def __init__(self, steps: int, record: Callable[[float], None] = lambda value: None) -> None:
        self.steps, self._record = steps, record

    def spend(self, value: float) -> None:
        self.steps -= 1
        self._record(value)


def climb(surface: Surface, spot: Spot, budget: Budget, most: int | None = None) -> Summit:
    """To the nearest maximum, in at most `most` steps."""
    most = budget.steps if most is None else most
    while True:
        slopes = surface.slopes(spot)
        if not np.isfinite([slopes.information, slopes.scatter]).all():
            slopes = Slopes(
                np.zeros_like(slopes.scores), np.zeros_like(slopes.information), slopes.nudges
            )
            return Summit(surface.theta(spot.u), spot, slopes, np.ones(len(spot.u), bool), np.inf)
        free = ~surface.pinned(spot.u, slopes)
        left = float(slopes.gradient @ slopes.inverse(free) @ slopes.gradient)
        goes_on = (
            left > (_SETTLED if surface.is_costly else _SETTLED**2) and min(budget.steps, most) > 0
        )
        if not goes_on or (better := _step(surface, spot, slopes, free, left)) is None:
            return Summit(surface.theta(spot.u), spot, slopes, free, left**0.5)
        spot, most = better, most - 1
        budget.spend(spot.value)


def search(surface: Surface, theta: np.ndarray, budget: Budget, *, widely: bool) -> Summit | None:
    """Climb, and look further if the summit is in doubt or `widely`. None if `theta` fails."""
    if (start := surface.charted(theta)).value == -np.inf:
        return None
    patience = 10 if widely else 40
    best = climb(surface, start, budget, patience)
    if widely and best.slopes.unidentified(best.free).any():
        for other in _one_at_a_time(surface, start):
            found = climb(surface, other, Budget(min(budget.steps, 10)))
            best = found if found.spot.value > best.spot.value + 1 else best
            if best.is_sound:
                break
    for turn in range(_ESCAPES):
        if best.is_sound and not widely:
            return best
        tried = surface.each(surface.at, _far_points(surface, best))
        other = max(tried, key=lambda spot: spot.value, default=best.spot)
        has_escaped = other.value > best.spot.value + 1
        if not has_escaped and best.remaining < 0.5:
            return best
        if budget.steps <= 0:
            break
        if has_escaped:
            budget.spend(other.value)
        start = surface.charted(surface.theta(other.u if has_escaped else best.spot.u))
        best = climb(surface, start, budget, patience * (turn + 1))
    return best if best.is_sound else best._replace(remaining=np.inf)


def _step(
    surface: Surface, spot: Spot, slopes: Slopes, free: np.ndarray, left: float
) -> Spot | None:
    target = _aim(surface, spot.u, slopes, free)
    trial = surface.at(target)
    if trial.value > spot.value:
        return _along(surface, spot, trial, slopes.gradient @ (target - spot.u))
    # A product such as k (level - x) is solved by two full steps, of which the first may be worse.
    if left > 100 and trial.value > -np.inf:
        there = surface.slopes(trial)
        if np.isfinite(there.information).all():
            trial = surface.at(_aim(surface, trial.u, there, ~surface.pinned(trial.u, there)))
            if trial.value > spot.value:
                return trial
    weakest = slopes.axes(free)[0]
    for damping in _DAMPINGS[weakest[weakest > 0].min() / 2 <= _DAMPINGS]:
        if (trial := surface.at(_aim(surface, spot.u, slopes, free, damping))).value > spot.value:
            return trial
    return None


def _aim(
    surface: Surface, u: np.ndarray, slopes: Slopes, free: np.ndarray, damping: float = 0.0
) -> np.ndarray:
    """An entry that would cross a bound stops short of it, and the others make up for that."""
    step, (low, high) = np.zeros(len(u)), surface.room(u)
    while free.any():
        aim = step + slopes.inverse(free, damping) @ (slopes.gradient - slopes.information @ step)
        if not (crossing := (aim < low) | (aim > high)).any():
            return u + aim
        step, free = np.where(crossing, aim.clip(low, high), step), free & ~crossing
    return u + step


def _along(surface: Surface, spot: Spot, best: Spot, promised: float) -> Spot:
    """Where the gain is not the half of `promised` that it should be, try other lengths."""
    step, share = best.u - spot.u, (best.value - spot.value) / max(promised, 1e-300)
    if 0.35 < share < 0.62:
        return best
    length = 0.5 / max(1 - share, 1 / 8)
    for _ in range(30):
        other = surface.at(surface.towards(spot.u, length * step))
        if not other.value > best.value:
            break
        best, length = other, 3 * length
        if share < 0.7:
            break
    return best


def _one_at_a_time(surface: Surface, start: Spot) -> Iterator[Spot]:
    """Starts at which one entry has been solved for, with the others as they are."""
    count, slopes = len(start.u), surface.slopes(start)
    if count <= _FEW and np.isfinite(slopes.information).all():
        for alone in np.eye(count, dtype=bool):
            if (spot := surface.at(_aim(surface, start.u, slopes, alone))).value > start.value:
                yield spot


def _far_points(surface: Surface, summit: Summit) -> list[np.ndarray]:
    """Other orders of magnitude for each entry, and along the two least informed directions."""
    u, powers = summit.spot.u, np.concatenate([_POWERS, -_POWERS])[:, None]
    alone = np.eye(len(u)) if len(u) <= _FEW else np.zeros((0, len(u)))
    _, axes, unit = summit.slopes.axes(summit.free)
    ridges = np.divide(axes.T[:2] * unit, u, out=0 * axes.T[:2], where=u != 0)
    ridges = [ridge / np.abs(ridge).max() for ridge in ridges if ridge.any()]
    factors = [
        f for way in (*alone * (1 + np.abs(surface.sign)), *ridges) for f in 10 ** (powers * way)
    ]
    points = [u * factor for factor in (*factors, *(1 - 2 * alone))]
    return [p for p in points if ((surface.low < p) & (p < surface.high)).all() and (p != u).any()]
