"""Systems whose tagged particles are steered to a rare event. Each gives one estimate of it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from mvjax._equation.measure import functionals_in
from mvjax._equation.model import jump_sources
from mvjax._estimates.limits import Breakdown, Levels, Systems
from mvjax._solver.step import GUIDE, LOG_RATIO, Guide, GuideTracker, State, Tracker

_SIZES_WITH_PAIRS = 64, 256, 1024  # A far tail magnifies the bias of a small N.


class Tagged(NamedTuple):
    """The tagged particles of a batch of systems at one time, one system after another."""

    x: np.ndarray  # `(particles, d)`.
    normals: np.ndarray  # The same shape: those that a steered start was made from.
    score: np.ndarray
    reached: np.ndarray  # What counts for the event: the score, or the largest so far.
    log_ratio: np.ndarray
    parent: np.ndarray  # The row of its ancestor at the start of this piece of time.
    push: float  # The mean square of the Brownian drift that those who were steered have just had.

    @classmethod
    def of(cls, state: State, guide: Guide, most: float = np.inf) -> "Tagged":
        """Of as many systems as have the `most` particles that are wanted."""
        own, (batch, *_, n) = state.carried.per_particle, state.x.shape
        first = guide.has_law * n // 2
        systems = int(min(batch, most / (n - first)))

        def rows(values: Any) -> np.ndarray:
            by_system = np.asarray(values).reshape(batch, -1, n)[:systems, :, first:]
            return by_system.swapaxes(1, 2).reshape(systems * (n - first), -1)

        score = own[GUIDE]["xi"]
        reached = functionals_in(state.carried)[GUIDE] if guide.ever else score
        score, reached, log_ratio, parent = (
            rows(a)[:, 0] for a in (score, reached, own[LOG_RATIO], own[GUIDE]["parent"])
        )
        parent = parent - first + np.repeat(np.arange(systems) * (n - first), n - first)
        push = np.square(rows(own[GUIDE]["drift"])).sum() / max(
            rows(own[GUIDE]["is_steered"]).sum(), 1
        )
        x, normals = rows(state.x), rows(own[GUIDE].get("normals", state.x))
        return cls(x, normals, score, reached, log_ratio.astype(float), parent, push)


@dataclasses.dataclass
class TaggedSystems(Systems):
    """The event is a score `above` a level. The guide needs `least_steps` to steer well."""

    guide: Guide = dataclasses.field(kw_only=True)
    above: float = 0.0
    least_steps: int = 0

    @property
    def graded(self) -> None:
        """An adaptive run of typical paths says little of the rare ones."""
        return None

    def _has_sobol_jumps(self) -> bool:
        """Steered jumps draw their own marks."""
        return False

    def check_finals(self, levels: Levels) -> None:
        if self.guide.has_law:  # Otherwise all particles are steered.
            super().check_finals(levels)

    def prepare(self, n: int, **options: Any) -> None:
        super().prepare(n, guide=self.guide, **options)

    def _for_run(self, tracker: Tracker, steps: int) -> Tracker:
        """A pilot's guide changes from run to run."""
        is_guide = isinstance(tracker, GuideTracker)
        return GuideTracker(self.guide) if is_guide else super()._for_run(tracker, steps)

    @property
    def _has_epoch(self) -> bool:
        """The search then shares a program with the pilots, whose pieces begin after 0."""
        return True

    def _rate(self, steps: int) -> float:
        sources = jump_sources(self.model, self.dt(steps), self.frame)
        return float(sum(self.guide.candidate_rates([*sources])))

    def fewest_steps(self) -> int:
        return max(super().fewest_steps(), self.least_steps)

    def first_sizes(self) -> tuple[int, ...]:
        return _SIZES_WITH_PAIRS if self.pairs else super().first_sizes()

    def observed(self, words: np.ndarray, n: int, steps: int, *more: Any) -> np.ndarray:
        state, _ = self.end(words, n, steps, *more)
        tagged, self.template = Tagged.of(state, self.guide), np.float64(0)
        if np.isnan(tagged.reached).any():
            raise Breakdown(n, steps)
        self.keep(n, steps, np.asarray(state.x)[..., : n // (1 + self.guide.has_law)])
        weights = np.where(tagged.reached > self.above, np.exp(np.minimum(tagged.log_ratio, 99)), 0)
        return weights.reshape(self.batch(n), -1).mean(axis=1, keepdims=True)
