"""Cycles of gradient descent, and what each has gained.

A cycle is Adam with a rate that warms up and then falls to 0 (Loshchilov and Hutter, 2017). The
rate is a share of each field's own scale, so it has no unit.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.trees import tree_where
from mvjax._compiler.runtime import filter_jit
from mvjax._estimates.studies import student
from mvjax._inference.control.rollout import Fields, Rollout

ROUND = 25  # The updates in one compiled call.
_SAMPLES, _MOST_SAMPLES = 8, 512  # The batches of noise in one compiled call, and in a comparison.
_MOST_TRIES = 24  # Of a length, each 4 times or a quarter of the one before.


@functools.cache
def _adam() -> Any:
    """The gradient is in the cost's units, beside which no larger epsilon is sure to be small."""
    import optax

    return optax.scale_by_adam(b2=0.99, eps=1e-30)


class Gain(NamedTuple):
    """By how much one policy is cheaper than another, with a 95% bound."""

    value: float
    error: float


class Cycle(NamedTuple):
    fields: Fields
    state: Any  # The optimiser's.
    costs: list[float]  # Of each update.
    idle: list[str]  # The leaves whose gradient was always 0.
    is_whole: bool  # Whether it has ended before its deadline.


@filter_jit
def updates(
    rollout: Rollout,
    optimiser: Any,
    start: tuple[Fields, Any],
    crowd: Fields | None,
    first: Any,
    rates: dict[str, Any] | None,
) -> tuple[tuple[Fields, Any], tuple[Array, Any]]:
    """A `ROUND` of updates, each on new noise. One whose gradient is not finite is skipped.

    With the fields and the optimiser's state come each update's cost, and which leaves had a slope.
    """
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def update(carry: tuple[Fields, Any], item: Any) -> tuple[Any, Any]:
        (fields, state), (k, rate) = carry, item
        (cost, _), slopes = jax.value_and_grad(rollout.cost, has_aux=True)(fields, first + k, crowd)
        moves, new = optimiser.update(slopes, state, fields, value=cost)
        if rate is not None:
            moves = {name: -rate[name] * move for name, move in moves.items()}
        is_finite = jnp.isfinite(cost + sum(slope.sum() for slope in slopes.values()))
        carry = tree_where(is_finite, (optax.apply_updates(fields, moves), new), carry)
        has_slope = {name: is_finite & (slope != 0).any() for name, slope in slopes.items()}
        return carry, (jnp.where(is_finite, cost, jnp.nan), has_slope)

    return lax.scan(update, start, (np.arange(ROUND, dtype=np.uint32), rates))


@filter_jit
def _sampled(rollout: Rollout, fields: Fields, crowd: Fields | None, first: Array) -> Any:
    indices = first + np.arange(_SAMPLES, dtype=np.uint32)
    return lax.map(lambda index: rollout.cost(fields, index, crowd), indices)


def moved(fields: Fields, direction: dict[str, Any], length: float) -> Fields:
    """The fields, after a move of those that the `direction` names."""
    return fields | {
        k: fields[k] + (length * v).astype(fields[k].dtype) for k, v in direction.items()
    }


@dataclasses.dataclass
class Trainer:
    """Runs cycles and comparisons on a `rollout`, each on noise that none before has seen.

    `groups` has the leaves under each name that the user gave. They share one scale.
    """

    rollout: Rollout
    groups: list[list[str]]
    drawn: int = 0

    def fresh(self, count: int = _SAMPLES) -> np.uint32:
        """The first index of so many batches of new noise."""
        self.drawn += count
        return np.uint32(self.drawn - count)

    def sampled(self, fields: Fields, crowd: Fields, first: Any) -> tuple[np.ndarray, int]:
        """Some batches' costs, and their faults. In a game, the law is that of the `crowd`."""
        others = crowd if self.rollout.is_game else None
        costs, faults = _sampled(self.rollout, fields, others, first)
        return np.asarray(costs, float), int(np.max(faults))

    def cost(self, fields: Fields) -> float:
        return float(self.sampled(fields, fields, self.fresh())[0].mean())

    def gain(self, old: Fields, new: Fields, wanted: float, crowd: Fields | None = None) -> Gain:
        """On common noise, until its error is below `wanted` or a third of itself.

        In a game both face the law of the `crowd`, or without one each its own.
        """
        gaps: list[float] = []
        while True:
            first = self.fresh()
            before, after = (self.sampled(each, crowd or each, first)[0] for each in (old, new))
            gaps += [*(before - after)]
            if not np.isfinite(gaps).all():
                return Gain(np.nan, np.nan)
            error = student(0.95, len(gaps) - 1) * np.std(gaps, ddof=1) / len(gaps) ** 0.5
            if error <= max(wanted, abs(np.mean(gaps)) / 3) or len(gaps) >= _MOST_SAMPLES:
                return Gain(float(np.mean(gaps)), float(error))

    def scales(self, fields: Fields) -> dict[str, float]:
        """How far each leaf may have to go: its group's size, or if further, to its best point.

        That point is sought along the signs of the gradient, so a field may start at 0.
        """
        slopes = self.cycle(fields, ROUND, dict.fromkeys(fields, 0.0), np.inf).state.mu
        first, found = self.fresh(), dict[str, float]()
        here = self.sampled(fields, fields, first)[0].mean()
        for group in self.groups:
            downhill = {name: -np.sign(slopes[name]) for name in group}

            def rise(length: float, downhill: Any = downhill) -> float:
                return self.sampled(moved(fields, downhill, length), fields, first)[0].mean() - here

            numbers = np.hstack([np.ravel(fields[name]) for name in group]).astype(float)
            found |= dict.fromkeys(group, _best_length(rise, np.sqrt(np.mean(numbers**2))))
        return found

    def cycle(
        self,
        fields: Fields,
        count: int,
        rates: dict[str, float] | None,
        deadline: float,
        crowd: Fields | None = None,
        own: tuple[Any, Any] | None = None,
        show: Callable[[], None] = lambda: None,
    ) -> Cycle:
        """So many updates, at these highest `rates`, or by a user's `own` optimiser and its state.

        With a `crowd` it trains a reply to that.
        """
        optimiser, state = own or (_adam(), _adam().init(fields))
        done = np.arange(1, count + 1).reshape(-1, ROUND) / (count + 1)
        shares = np.minimum(10 * done, 1) * (1 + np.cos(np.pi * done)) / 2
        costs, idle = list[float](), set(fields)
        for share in shares:
            now = rates and {k: (rate * share).astype(fields[k].dtype) for k, rate in rates.items()}
            given = self.rollout, optimiser, (fields, state), crowd, self.fresh(ROUND), now
            (fields, state), (seen, has_slope) = updates(*given)
            idle -= {name for name, has in has_slope.items() if np.any(has)}
            costs += np.asarray(seen).tolist()
            show()
            if time.monotonic() > deadline:
                break
        return Cycle(fields, state, costs, sorted(idle), len(costs) == count)


def _best_length(rise: Callable[[float], float], size: float) -> float:
    """The move, of `size` or more, after which the cost stops falling. From 0 it may be any."""
    length = size or 1.0
    now = rise(length)
    if not (now <= 0 or size):
        return next((k for k in 0.25 ** np.arange(1, _MOST_TRIES) if rise(k) <= 0), length)
    for _ in range(_MOST_TRIES):
        # A move that leaves the cost as it is may be too short for the floats, so it goes on.
        if not (now <= 0 and (further := rise(4 * length)) <= now) or further == now < 0:
            return length
        length, now = 4 * length, further
    return size or 1.0
