"""Add levels and share out the samples until the error meets the tolerance."""

import collections
import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Callable

import numpy as np

from mvjax._base.errors import ConvergenceError
from mvjax._base.threads import thread_map
from mvjax._estimates.limits.arguments import Tolerance
from mvjax._estimates.limits.estimate import (
    Estimate,
    estimate_of,
    fine_check_of,
    unbounded_estimate,
    variance_of,
)
from mvjax._estimates.limits.levels import LevelDifference, Levels
from mvjax._estimates.limits.piece_runs import MOST_STEPS, Breakdown
from mvjax._estimates.limits.running_moments import RunningMoments
from mvjax._estimates.limits.systems import Systems
from mvjax._estimates.limits.time_pieces import FEWEST_STEPS

_BIAS_SHARE = 0.3  # Of the tolerance, for the step and for the particles each.
# However loose the tolerance, an error may be that of far too long a step unless it is within one
# of these shares: of the spread, of the value, or of what the shortest step has changed.
_SETTLED = 0.05, 0.01, 0.5
_GROWTH = 4  # The most by which a round multiplies the work so far.
_MOST_PARTICLES = 2**24  # In one batch.
_WORTH_A_NEW_START = 2**30  # Particle-steps, beside which compiling for new sizes is cheap.
_WORTH_GRADING = 2**10  # Steps, beside which compiling an adaptive run is cheap.
_GRACE = 3.0  # The seconds that a first estimate may take, however small the budget.
_PATIENCE = 60.0  # The most seconds to wait for a size to compile, or for any value at all.
_SEARCH_FOR_AN_EVENT = 2**31  # The work after which a number that has always been 0 is left so.


class _OutOfTime(Exception):
    pass


@dataclasses.dataclass
class Restart(Exception):
    """Ends a search, since one on these other `systems` will be sooner or less biased."""

    systems: Systems


class LevelSearch:
    """A search for an error that is `accepted`. `show` takes the share that is done."""

    def __init__(
        self,
        systems: Systems,
        accepted: Tolerance,
        deadline: float,
        show: Callable[[float], None],
    ) -> None:
        self.systems, self.accepted, self.deadline, self.show = systems, accepted, deadline, show
        self.moments: dict[LevelDifference, RunningMoments] = collections.defaultdict(
            RunningMoments
        )
        self.factor = 4 if systems.pairs or systems.common else 8  # From one size to the next.
        # `planned` and `shown` are amounts of work, for the progress bar.
        self.planned, self.shown, self.is_out_of_time = 0.0, 0.0, False
        self.first_deadline = max(deadline, time.monotonic() + _GRACE)
        self.last_deadline = max(deadline, time.monotonic() + _PATIENCE)
        self.sizes: set[int] = set()
        self.compiling: dict[int, float] = {}  # The seconds that each size's first batch took.
        self.levels: Levels | None = None  # The latest whose differences all have samples.
        self.runs: dict[tuple[int, int], np.ndarray] = {}  # A batch's mean, by steps and size.

    def run(self) -> tuple[Levels, Estimate]:
        """The levels that the search ends on, and their estimate."""
        levels, wanted = self.systems.first_levels(), dict[LevelDifference, float]()
        with contextlib.suppress(_OutOfTime):
            while True:
                self.levels = levels = self._sampled(levels, wanted)
                if (plan := self._next(levels, self._estimate(levels))) is None:
                    break
                levels, wanted = plan
        if self.levels is not None:
            return self.levels, self._estimate(self.levels)
        if not self.runs:
            raise ConvergenceError(
                "The budget ran out before there was a first estimate. Raise budget. If the drift "
                "is stiff, pass scheme=mv.SemiImplicit(), and for a long t1 try invariant_measure."
            )
        steps, n = max(self.runs)
        only = dataclasses.replace(levels, steps=(steps,), base=steps, sizes=(n,))
        return only, unbounded_estimate(self.runs[steps, n])

    @property
    def done(self) -> float:
        """The work so far."""
        return sum(stats.count * self.systems.cost(k) for k, stats in self.moments.items())

    def tolerance(self, value: np.ndarray) -> np.ndarray:
        return self.systems.tolerance(value, self.accepted)

    def _estimate(self, levels: Levels) -> Estimate:
        return estimate_of(levels, self.moments, self.systems.rounding)

    def _next(
        self, levels: Levels, now: Estimate
    ) -> tuple[Levels, dict[LevelDifference, float]] | None:
        """The levels to go on with and the samples that each wants, or None to stop."""
        # An unstable level may be huge but finite. Without noise, no variance shows that.
        asked = self.tolerance(now.value)
        if (now.cancelled > asked / 100).any() and levels.base < levels.steps[-1]:
            return dataclasses.replace(levels, base=2 * levels.base), {}
        if time.monotonic() < self.deadline and (better := self.systems.improved(now, asked)):
            raise Restart(better)
        rounding, sampling = now.parts["rounding"], now.parts["sampling"]
        settled = np.max(np.abs([now.spread, now.value, now.last_correction]).T * _SETTLED, axis=1)
        settled = np.where((now.spread > 1e3 * rounding) & np.isfinite(asked), settled, np.inf)
        tolerance = np.maximum(np.minimum(asked, settled), 3 * rounding)
        if (now.error <= tolerance).all():
            return (levels, more) if (more := self._last_checks(levels, now)) else None
        # A bias that is small beside today's noise can wait, in case the budget ends first.
        allowed = _BIAS_SHARE * np.maximum(tolerance, sampling / 2)
        if (now.clear_step > allowed).any():
            return (levels.finer(), {}) if levels.steps[-1] < MOST_STEPS else None
        if (now.clear_particles > allowed).any():
            larger = self._larger(levels)
            fits = larger.sizes[-1] * self.systems.batch(larger.sizes[-1]) <= _MOST_PARTICLES
            return (larger, {}) if fits else None
        biases = (
            np.maximum(clear, 0) / 2 + np.minimum(now.parts[name], _BIAS_SHARE * tolerance) / 2
            for name, clear in [("step", now.clear_step), ("particles", now.clear_particles)]
        )
        slack = np.maximum(tolerance - rounding - sum(biases), tolerance / 4)
        slack = np.where(now.error > tolerance, np.minimum(slack, 0.92 * sampling), slack)
        if not sampling[now.error > tolerance].any():
            return levels.finer(), {}
        return self._cheapest(levels, (slack / now.quantile) ** 2)

    def _last_checks(self, levels: Levels, now: Estimate) -> dict[LevelDifference, float]:
        """The samples to draw before an error that meets the tolerance is believed."""
        # No rtol is met by an event that has not happened yet.
        is_unseen = (now.error == 0) & (self.tolerance(now.value) == 0)
        is_random = np.ptp(self.systems.cloud, axis=0).any()
        if is_unseen.any() and is_random and self.done < _SEARCH_FOR_AN_EVENT:
            return {levels.main: _GROWTH * self.moments[levels.main].count}
        fine_check = fine_check_of(levels)
        return {fine_check: 1} if fine_check and not self.moments[fine_check].count else {}

    def _larger(self, levels: Levels) -> Levels:
        """Sizes that leave less bias. A third, small one shows its rate, but adds to the noise."""
        sizes = levels.sizes
        if self.systems.pairs or self.systems.common:
            return levels.with_sizes(*sizes, self.factor * sizes[-1])
        has_room = len(sizes) == 2 and sizes[0] >= 8 * self.factor
        if has_room and self.planned - self.done < _WORTH_A_NEW_START:
            return levels.with_sizes(sizes[0] // self.factor, *sizes)
        return levels.with_sizes(*(self.factor * n for n in sizes[-2:]))

    def _cheapest(
        self, levels: Levels, target: np.ndarray
    ) -> tuple[Levels, dict[LevelDifference, float]]:
        """The coarsest level that reaches the `target` variance soonest, and the next samples."""
        plans = [dataclasses.replace(levels, base=base) for base in levels.steps]
        counts = [self._allocation(plan, target) for plan in plans]
        left = [
            sum(max(m - self.moments[k].count, 0) * self.systems.cost(k) for k, m in plan.items())
            for plan in counts
        ]
        # The variances are rough, so another base must promise a clear gain.
        best = int(np.argmin(np.where(np.equal(levels.steps, levels.base), 0.8, 1) * left))
        self.planned = self.done + left[best]
        spent = max(self.done, 1.0)

        def this_round(difference: LevelDifference, count: float) -> float:
            have = self.moments[difference].count
            return min(count, have + (count - have) * (_GROWTH - 1) * spent / max(left[best], 1.0))

        return plans[best], {k: this_round(k, m) for k, m in counts[best].items()}

    def _allocation(self, levels: Levels, target: np.ndarray) -> dict[LevelDifference, float]:
        """Optimal sample sizes: as a difference's deviation over the root of its cost."""
        weights = levels.weights()
        costs = np.sqrt([[self.systems.cost(difference)] for difference in weights])
        deviations = np.sqrt(
            [w @ w * self._variance(difference, levels) for difference, w in weights.items()]
        )
        scale = (deviations * costs).sum(axis=0) / np.where(target > 0, target, np.inf)
        return dict(zip(weights, (deviations / costs * scale).max(axis=1), strict=True))

    def _variance(self, difference: LevelDifference, levels: Levels) -> np.ndarray:
        """A difference's variance.

        A base level that has not been run is taken to be like today's. But Sobol's points gain less
        with more steps, which the correction that ends on that level shows.
        """
        assert self.levels is not None
        if self.moments[difference].count:
            return variance_of(difference, self.levels, self.moments)
        like = variance_of(difference._replace(steps=self.levels.base), self.levels, self.moments)
        correction = self.moments[difference._replace(fewer_steps=difference.steps // 2)]
        if levels.paired or difference.steps < self.levels.base or not correction.count:
            return like
        return np.maximum(like, correction.variance_of_one_run)

    def _sampled(self, levels: Levels, wanted: dict[LevelDifference, float]) -> Levels:
        """Draw the samples, and at least a batch of each difference.

        Drop the levels that break down.
        """
        wanted = {difference: count for difference, count in wanted.items() if count}
        while True:
            self._check_grading(levels.steps[-1])
            if not (broken := self._draw(dict.fromkeys(levels.weights(), 1.0) | wanted)):
                return levels
            worst = max(broken, key=lambda b: (b.status is not None, b.n, b.steps))
            if worst.status is None and worst.n < levels.sizes[-1]:
                levels = levels.above(worst.n, self.factor)
            else:
                self.systems.check_recoverable(worst)
                levels = levels.beyond(worst.steps)
            # The earlier levels' estimate was luck, so it is dropped.
            wanted, self.levels, self.runs = {}, None, {}

    def _check_grading(self, steps: int) -> None:
        """Give up even levels that have come to so many `steps`, if graded ones take fewer."""
        if steps >= _WORTH_GRADING and time.monotonic() < self.deadline:
            graded = self.systems.graded
            if graded and graded.steps_taken(4 * FEWEST_STEPS) <= self.systems.steps_taken(steps):
                raise Restart(graded)

    def _draw(self, wanted: dict[LevelDifference, float]) -> list[Breakdown]:
        queues = []
        for difference, count in wanted.items():
            stats, batch = self.moments[difference], self.systems.batch(difference.n)
            more = max(math.ceil((count - stats.count) / batch), 0)
            queues.append([(difference, stats.batches + k) for k in range(more)])
            stats.batches += more
            for _, n, _ in difference.runs():
                self.systems.prepare(n)
            self.sizes.add(difference.n)
        # The sizes take turns, so that they compile side by side.
        queues.sort(
            key=lambda queue: [(difference.steps, -difference.n) for difference, _ in queue[:1]]
        )
        jobs = [*filter(None, itertools.chain(*itertools.zip_longest(*queues)))]
        broken = []
        for chunk in (jobs[k : k + 256] for k in range(0, len(jobs), 256)):
            for (difference, _), found in zip(chunk, thread_map(self._batch, chunk), strict=True):
                if isinstance(found, Breakdown):
                    broken.append(found)
                elif found is not None:
                    self.moments[difference].add(found)
            if broken:
                break
            if self.is_out_of_time:
                raise _OutOfTime
        return broken

    def _batch(self, job: tuple[LevelDifference, int]) -> np.ndarray | Breakdown | None:
        began = time.monotonic()
        try:
            samples = self.systems.draw(*job, self._pause)
        except Breakdown as breakdown:
            return breakdown
        except _OutOfTime:
            return None
        finally:
            self.compiling.setdefault(job[0].n, time.monotonic() - began)
        self.runs[job[0].steps, job[0].n] = samples[1].mean(axis=0)
        self.shown += samples.shape[1] * self.systems.cost(job[0])
        self.show(min(self.shown / self.planned, 0.99) if self.planned else 0)
        return samples

    def _pause(self) -> None:
        """Stop at the deadline. Until there is an estimate, compiling does not count."""
        deadline = self.deadline
        if self.levels is None:
            compiling = max(self.compiling.get(n, _PATIENCE) for n in self.sizes)
            deadline = self.first_deadline + compiling if self.runs else self.last_deadline
        if time.monotonic() > deadline:
            self.is_out_of_time = True
            raise _OutOfTime
