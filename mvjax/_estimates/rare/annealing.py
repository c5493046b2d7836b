"""Find a guide for a rare event by way of likelier ones, as the cross-entropy method does.

Each stage runs a pilot with the guide so far, takes the highest level of the score whose chance it
has measured well, and fits the next guide to that level. A level's *rarity* is minus the log of the
chance to reach it.
"""

import itertools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvjax._base.errors import SimulationError
from mvjax._base.trees import replace_fields
from mvjax._equation.model import Functionals
from mvjax._estimates.limits import FEWEST_STEPS, Breakdown, Piece, Systems
from mvjax._estimates.rare.far_draws import is_steerable
from mvjax._estimates.rare.regression import (
    GROUPS,
    fitted_chances,
    fitted_shifts,
    flat_chance,
)
from mvjax._estimates.rare.tagged import Tagged, TaggedSystems
from mvjax._solver.step import Guide, LogChance

_FIRST_STEPS, _MOST_STEERED_STEPS, _MOST_STEPS, _MOST_TIMES = 32, 2**10, 2**16, 128
_CANDIDATES = 40  # A particle's further candidates for a jump, over the whole span.
_MEASURED = 50  # The effective sample size at which a level's chance counts as measured.
_RAREST = 70.0  # Beyond this rarity, float32 cannot hold the likelihood ratios.
_STEEPNESS = 1.3  # With 1 the guide would visit all rarities alike. More leans to the highest.
_MOST_PARTICLES = 2**15  # In a regression.
_LONGEST_PUSH = 3.0  # The mean square by which the guide may shift a step's normals.
_MOST_STALLS, _POLISHING = 4, 2


class Tail(NamedTuple):
    """Rising levels of the score, their rarities, and the effective sample size behind each."""

    levels: np.ndarray
    rarities: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, end: Tagged) -> "Tail":
        """For every score that a run has reached."""
        levels, place = np.unique(end.reached, return_inverse=True)
        sums, squares = (
            np.cumsum(np.bincount(place, np.exp(power * end.log_ratio.clip(-300, 99)))[::-1])[::-1]
            for power in (1, 2)
        )
        return cls(levels.astype(float), -np.log(sums / len(place)), sums**2 / squares)

    def rarity_of(self, level: float) -> tuple[float, float]:
        """With its standard error. It is infinite if the run has not got there."""
        if (k := np.searchsorted(self.levels, level)) == len(self.levels):
            return np.inf, 0.0
        return self.rarities[k], self.sizes[k] ** -0.5


class Annealed(NamedTuple):
    """The steered systems, or None if the event was not reached, and each stage's level."""

    systems: TaggedSystems | None
    levels: list[float]
    rarities: list[float]


def first_guide(systems: Systems, score: Functionals, ever: bool) -> Guide:
    """One that steers nothing."""
    rows = max(_MOST_TIMES, systems.steps_taken(FEWEST_STEPS)) + 1
    dim = math.prod(systems.frame.shape)
    flat = LogChance(*(np.zeros((rows, *np.shape(a))) for a in flat_chance(dim)))
    times = np.append(systems.span, np.full(rows - 2, np.inf))
    shifts = np.zeros((GROUPS, dim)) if is_steerable(systems.x0).any() else None
    has_law, extra_rate = bool(systems.info.measure.calls), _CANDIDATES / np.ptp(systems.span)
    return Guide(
        score, ever, has_law, np.inf, times, flat, 0.0, extra_rate, 15.0, systems.x0, shifts
    )


def anneal(systems: TaggedSystems, deadline: float, show: Callable[[float], None]) -> Annealed:
    """Begin again with twice the steps whenever they prove too long."""
    steps = max(_FIRST_STEPS, systems.fewest_steps())
    while True:
        stages = _Annealing(systems, steps)
        try:
            if found := stages.run(deadline, show):
                return found
        except Breakdown as breakdown:
            if breakdown.status is None:
                raise SimulationError(
                    "score is NaN at some particles. Keep it defined wherever the model can go."
                ) from None
            systems.check_recoverable(breakdown)
        steps = 2 * stages.steps


class _Annealing:
    """The stages, from the median of the score on."""

    def __init__(self, systems: TaggedSystems, steps: int) -> None:
        self.systems, self.guide, self.runs = systems, systems.guide, itertools.count(steps << 8)
        self.steered = is_steerable(systems.x0).astype(float)  # 1 or 0 for each coordinate.
        self.levels: list[float] = []
        self.rarities: list[float] = []
        self._choose(steps)

    def _choose(self, steps: int) -> None:
        """Cut the pilot into pieces, at whose ends the guide is fitted."""
        systems = self.systems
        most = max(_MOST_TIMES // systems.steps_taken(FEWEST_STEPS), 1)
        parts = min(steps // FEWEST_STEPS, 1 << (most.bit_length() - 1))
        edges = (np.linspace(p.t0, p.t1, p.steps * parts + 1).tolist() for p in systems.pieces)
        pieces = [Piece(*pair, 1) for each in edges for pair in itertools.pairwise(each)]
        self.pilot, self.steps, self.resolution = systems.like(pieces=pieces), steps, steps // parts
        self.pilot.thrift = systems.thrift  # The search then reuses what the pilot has compiled.
        self.pilot.prepare(systems.first_sizes()[0])

    def run(self, deadline: float, show: Callable[[float], None]) -> Annealed | None:
        """None if the steps are too long."""
        stalls, polished, above = 0, 0, self.systems.above
        while polished < _POLISHING:
            tail = Tail.of((run := self._pilot_run(self.resolution))[-1])
            if is_first := not self.levels:
                is_usual = (tail.rarities <= np.log(2)) & (tail.levels <= above)
                self._note(tail, max(is_usual.sum() - 1, 0))
            stalls = 0 if self._advance(tail) else stalls + 1
            polished += self.levels[-1] > above
            is_late = time.monotonic() > deadline and not is_first
            if not polished and (stalls > _MOST_STALLS or self.rarities[-1] > _RAREST or is_late):
                return Annealed(None, self.levels, self.rarities)
            if (is_first or polished == _POLISHING) and not is_late and self._is_too_coarse(tail):
                return None
            self._fit(run)
            pairs = zip(run[1:], self.pilot.pieces, strict=True)
            push = max(end.push * piece.dt_at(self.resolution) for end, piece in pairs)
            if push > _LONGEST_PUSH and self.steps < _MOST_STEERED_STEPS and not is_late:
                self._choose(2 * self.steps)
                polished = min(polished, 1)
            show(len(self.levels))
        found = self.systems.like(guide=self.guide, least_steps=self.steps // 2)
        return Annealed(found, self.levels, self.rarities)

    def _pilot_run(self, resolution: int) -> list[Tagged]:
        """The tagged particles at each end of a piece. `resolution` is as in `Piece.steps_at`."""
        self.pilot.guide, n = self.guide, self.systems.first_sizes()[0]
        words = self.pilot.pilot_words(next(self.runs))
        try:
            ends = self.pilot.ends(words, n, resolution, 1, lambda: None, with_start=True)
            run = [Tagged.of(state, self.guide, _MOST_PARTICLES) for state, _ in ends]
        except Breakdown as breakdown:
            raise Breakdown(n, self.steps, breakdown.status) from None
        if any(np.isnan(each.reached).any() for each in run):
            raise Breakdown(n, self.steps)
        return run

    def _note(self, tail: Tail, k: int | np.integer) -> None:
        self.levels.append(tail.levels[k])
        self.rarities.append(max([tail.rarities[k], *self.rarities[-1:]]))

    def _advance(self, tail: Tail) -> bool:
        """Take the next level, and say whether that is real progress.

        It goes up only while every level is measured, as a gap may hide a likelier way there. Past
        a gap that stays, as one between two jumps does, it takes what it can get.
        """
        first = np.searchsorted(tail.levels, self.levels[-1], "right")
        last = np.searchsorted(tail.levels, self.systems.above, "right")
        is_measured = tail.sizes[first : last + 1] >= _MEASURED
        if self.levels[-1] > self.systems.above or not is_measured.any():
            return False
        k, before = first + np.append(is_measured, False).argmin() - 1, self.rarities[-1]
        if k < first or tail.rarities[k] < before + 0.5:
            k = first + np.flatnonzero(is_measured)[-1]
        self._note(tail, k)
        return self.rarities[-1] >= before + 0.5

    def _is_too_coarse(self, tail: Tail) -> bool:
        finer = Tail.of(self._pilot_run(2 * self.resolution)[-1])
        rarities, errors = np.transpose([each.rarity_of(self.levels[-1]) for each in (tail, finer)])
        return self.steps < _MOST_STEPS and np.ptp(rarities) > 0.4 + 3 * np.hypot(*errors)

    def _fit(self, run: list[Tagged]) -> None:
        """Aim at the last level. Below it, h at the end falls as fast as the chance rises."""
        guide, end, level = self.guide, run[-1], self.levels[-1]
        rarity = np.interp(end.score, self.levels, self.rarities) - self.rarities[-1]
        target = np.where(end.reached >= level, 0, _STEEPNESS * rarity)
        rows, log_shares = fitted_chances(run, target, level if guide.ever else np.inf)
        spare = len(guide.times) - len(rows)
        if (shifts := guide.start_shifts) is not None:
            shifts = self.steered * fitted_shifts(run[0].normals * self.steered, log_shares)
        times = [*(piece.t0 for piece in self.pilot.pieces), self.systems.span[1]]
        self.guide = replace_fields(
            guide,
            level=level,
            times=np.append(times, np.full(spare - 1, np.inf)),
            log_chances=LogChance(*map(np.array, zip(*rows, *rows[-1:] * spare, strict=True))),
            log_mean=np.logaddexp.reduce(log_shares) - np.log(len(log_shares)),
            depth=min(self.rarities[-1] + 15, 80.0),
            start_shifts=shifts,
        )
