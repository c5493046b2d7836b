"""From the sampled levels to the value and the parts of its error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvjax._estimates.limits.levels import (
    EARLIER_STEP,
    PARTICLES,
    STEP,
    VALUE,
    LevelDifference,
    Levels,
)
from mvjax._estimates.limits.running_moments import RunningMoments
from mvjax._estimates.studies import student

_FINE_CHECK_STEPS = 512
_ASYMPTOTIC_STEPS = 128  # With fewer, a scheme may not show its order yet.
_ROOT_RATE = 1 / (2**0.5 - 1)  # What is left at order 1/2, over the last change.


class Estimate(NamedTuple):
    """Each array has an entry for each observed number."""

    value: np.ndarray
    parts: dict[str, np.ndarray]
    clear_step: np.ndarray  # How much of each bias stands clear of the noise.
    clear_particles: np.ndarray
    spread: np.ndarray  # Between systems: times √N, unless they have a common noise.
    last_correction: np.ndarray  # What the shortest step changes.
    is_first_order: np.ndarray  # Whether short steps clearly gain no more than order 1 would.
    cancelled: np.ndarray  # The part of "rounding" that is lost in adding up the levels.
    quantile: float  # The standard errors in the part "sampling".

    @property
    def error(self) -> np.ndarray:
        return np.sum(list(self.parts.values()), axis=0)


def fine_check_of(levels: Levels) -> LevelDifference | None:
    """A far finer run, which shows what all levels stepped over, such as a brief pulse in t."""
    steps = levels.steps[-1]
    return (
        LevelDifference(levels.sizes[-2], _FINE_CHECK_STEPS, 0, steps)
        if steps < _FINE_CHECK_STEPS
        else None
    )


def estimate_of(
    levels: Levels,
    moments: dict[LevelDifference, RunningMoments],
    rounding: Callable[[np.ndarray, int], np.ndarray],
) -> Estimate:
    """The value and its error. Noise in the two biases counts as sampling."""
    weights = levels.weights()
    means = sum(np.outer(w, moments[difference].mean) for difference, w in weights.items())
    shares = np.array(
        [
            np.outer(w**2, variance_of(k, levels, moments) / moments[k].count)
            for k, w in weights.items()
        ]
    )
    noise, each = np.sqrt(shares.sum(axis=0)), shares.sum(axis=1)
    sizes = np.abs(means)
    factor = np.where(_shrinks_by_less(0.6, levels, moments) & (levels.order >= 1), _ROOT_RATE, 1)
    missed = _missed(levels, moments)
    clear = sizes - 2 * noise
    quantile = _quantile(each, np.array([moments[difference].count for difference in weights]))
    terms = [np.abs(w[VALUE] * moments[difference].mean) for difference, w in weights.items()]
    cancelled = np.finfo(float).eps * np.sum(terms, axis=0)
    top = levels.correction(-1)
    return Estimate(
        value=np.asarray(means)[VALUE],
        parts={
            "sampling": quantile * np.sqrt(each.sum(axis=0)),
            "step": np.maximum(factor * sizes[[STEP, EARLIER_STEP]].max(axis=0), missed),
            "particles": sizes[PARTICLES],
            "rounding": rounding(sizes[VALUE], levels.steps[-1]) + cancelled,
        },
        clear_step=np.maximum(factor * clear[[STEP, EARLIER_STEP]].max(axis=0), missed),
        clear_particles=clear[PARTICLES],
        spread=np.sqrt(moments[top].variance_of_one_run * (1 if levels.paired else top.n)),
        last_correction=moments[top].mean,
        is_first_order=_shrinks_by_less(0.35, levels, moments) & (top.steps >= _ASYMPTOTIC_STEPS),
        cancelled=cancelled,
        quantile=quantile,
    )


def values_by_step(
    levels: Levels, moments: dict[LevelDifference, RunningMoments]
) -> tuple[np.ndarray, np.ndarray]:
    """What each level's step gives, `(levels, numbers)`, and its standard error."""
    main, base = moments[levels.main], levels.steps.index(levels.base)
    corrections = [moments[levels.correction(k)] for k in range(1, len(levels.steps))]
    zero = np.zeros_like(main.mean)
    changes = np.cumsum([zero, *(each.mean for each in corrections)], axis=0)
    variances = np.cumsum([zero, *(each.variance_of_mean for each in corrections)], axis=0)
    errors = np.sqrt(main.variance_of_mean + np.abs(variances - variances[base]))
    return main.mean + changes - changes[base], errors


def unbounded_estimate(value: np.ndarray) -> Estimate:
    """The value of a single level, whose biases nothing has measured."""
    unknown, zero = np.full_like(value, np.inf), np.zeros_like(value)
    parts = dict.fromkeys(["sampling", "step", "particles"], unknown) | {"rounding": zero}
    return Estimate(value, parts, unknown, unknown, unknown, unknown, zero > 0, zero, np.inf)


def variance_of(
    difference: LevelDifference, levels: Levels, moments: dict[LevelDifference, RunningMoments]
) -> np.ndarray:
    """The variance of one sample of a difference.

    A number that is 0 in most systems counts a rare event. A difference may not have met one yet,
    so it is taken to have missed one more.
    """
    own, main = moments[difference], moments[levels.main]
    event = main.rare_event * levels.main.n / difference.n
    return own.variance + event**2 / own.count


def _quantile(variances: np.ndarray, counts: np.ndarray) -> float:
    """Student's quantile for all numbers at once (Bonferroni), with Welch's degrees of freedom."""
    total = variances.sum(axis=0)
    if not (shares := variances[:, total > 0] / total[total > 0]).size:
        return 0.0
    freedom = 1 / (shares**2 / (counts[:, None] - 1)).sum(axis=0).max()
    return student(1 - 0.05 / shares.shape[1], freedom)


def _shrinks_by_less(
    ratio: float, levels: Levels, moments: dict[LevelDifference, RunningMoments]
) -> np.ndarray:
    """Whether the last correction is clearly above this `ratio` of the one before."""
    last, before = (moments[levels.correction(level)] for level in (-1, -2))
    least = np.abs(last.mean) - 2 * np.sqrt(last.variance_of_mean)
    return least > ratio * np.abs(before.mean)


def _missed(levels: Levels, moments: dict[LevelDifference, RunningMoments]) -> np.ndarray:
    """What the fine check adds to the last level, if clearly more than the levels predict."""
    last, fine_check = moments[levels.correction(-1)], fine_check_of(levels)
    if fine_check is None or fine_check not in moments or not moments[fine_check].count:
        return np.zeros_like(last.mean)
    seen, before = moments[fine_check], moments[levels.correction(-2)]
    foretold = 3 * np.maximum(np.abs(last.mean), np.abs(before.mean) / 2**levels.order)
    noise = np.sqrt(seen.variance_of_mean + 9 * last.variance_of_mean)
    return np.where(np.abs(seen.mean) > foretold + 5 * noise, np.abs(seen.mean), 0)
