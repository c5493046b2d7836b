"""Simulate batches of independent systems. One program serves all steps of a size."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mvjax._accuracy.tails import check_moments
from mvjax._base.platforms import device_of, runs_cpu_form
from mvjax._engine.assigning import assigned, seeds_of
from mvjax._engine.failures import fail, verdict_on
from mvjax._engine.inputs import plan_layout
from mvjax._engine.kernels import advance, begin
from mvjax._engine.observing import Observer, UserObserver, look
from mvjax._engine.problem import Clock, Problem
from mvjax._expectation.ladder import Trial
from mvjax._laws.interface import outline_of_law
from mvjax._model.individuals import individuals_of
from mvjax._model.jumps import jump_sources
from mvjax._model.model import Model
from mvjax._noise.bits import Counter, Stream, root_stream
from mvjax._noise.blocks import MOST_JUMPS_PER_STEP
from mvjax._schemes.cloud import Fault
from mvjax._schemes.euler import Euler
from mvjax._schemes.scheme import Scheme
from mvjax._schemes.semi_implicit import SemiImplicit
from mvjax._schemes.tamed_euler import TamedEuler
from mvjax._schemes.tamed_weak2 import TamedWeak2
from mvjax._studies.replication import as_rows
from mvjax._usercode.editions import edition_of

_PAIRS_IN_A_STEP = 32  # So many pairs cost as much as the rest of a particle's step.
_ENDS, _JUMP = 3, 15  # The steps that cost as much as drawing and observing, and as one jump.
_WORK_AT_ONCE = 2**26  # In particle-steps. Between those there is room for the budget and Ctrl-C.
_WHOLE_INCREMENTS = Euler, TamedEuler, SemiImplicit, TamedWeak2  # As `nesting` asks.
_TYPICAL = 16  # The steps for which a CPU's search for jumps is tuned.
_NO_MARKS = np.zeros(1, np.int32)


@dataclasses.dataclass
class Breakdown(Exception):
    """A run gave no number. With no `verdict` its particles were finite, but `observe` was not."""

    n: int
    steps: int
    verdict: Any = None


@dataclasses.dataclass
class Systems:
    """Runs of `model` over `span`. If `pairs`, a step of N particles costs O(N²)."""

    model: Model
    scheme: Scheme
    x0: Any
    observe: Observer
    span: tuple[float, float]
    words: Any
    pairs: bool
    common: bool  # Whether the particles of a system share some noise.
    template: Any = None  # One value of `observe`.
    sample: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # At t1, by steps.
    _ready: dict[int, tuple[Problem, UserObserver]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.device = device_of((self.model, self.x0))
        self.rate = functools.cache(self._rate)
        self.edition = edition_of(self.x0, outline_of_law)
        self.frame = plan_layout(self.x0, 2, None, None, None)[1].frame

    def dt(self, steps: int) -> float:
        return (self.span[1] - self.span[0]) / steps

    def _rate(self, steps: int) -> float:
        """Of the candidates for jumps. A default cutoff makes it depend on the step."""
        return float(sum(s.rate for s in jump_sources(self.model, self.dt(steps), self.frame)))

    def batch(self, n: int) -> int:
        """The systems in a batch. Sizes that share a common noise need the same number."""
        more = 1 if runs_cpu_form(self.device) else 16
        if self.common:
            return more * (128 if self.pairs else 512)
        if self.pairs:
            return more * max(2**13 // n, 8)
        return more * max(2**16 // n, 8)

    def work(self, n: int, steps: float) -> float:
        """That of one system, in the time of a plain particle-step."""
        return n * (1 + self.pairs * n / _PAIRS_IN_A_STEP) * steps

    def cost(self, trial: Trial) -> float:
        """The work of one sample."""
        return sum(self.work(n, steps + self._extra(steps)) for _, n, steps in trial.runs())

    def _extra(self, steps: int) -> float:
        return _ENDS + _JUMP * self.rate(steps) * (self.span[1] - self.span[0])

    def prepare(self, n: int) -> None:
        """Look at the user's code once for each size, and before any thread runs."""
        if n not in self._ready:
            # Threads take batches side by side, so each does best with what fits in its cache.
            at_once = max(2**15 // n, 1) if runs_cpu_form(self.device) else None
            layout = plan_layout(self.x0, n, self.batch(n), at_once, None)[1]
            stream = root_stream(self.words)
            model = assigned(self.model, seeds_of(stream, layout), layout)
            problem = Problem.of(model, self.scheme, Clock(stream, 1.0, 1.0, 1), layout)
            if at_once:
                problem = problem.expecting(self.rate(_TYPICAL) * self.dt(_TYPICAL), self.device)
            if type(self.scheme) in _WHOLE_INCREMENTS and problem.walled:
                problem = dataclasses.replace(problem, nested=True)
            if not self._ready:
                check_moments(problem.tamed().traits)
            self._ready[n] = problem, UserObserver(self.observe, layout.frame, model)

    def draw(self, trial: Trial, index: int, pause: Callable[[], None]) -> np.ndarray:
        """A trial's batch of this number, as `(2, systems, numbers)`: it, and its finest run."""
        stream = root_stream(np.append(self.words, np.array([*trial, index, 0], np.uint32)))
        # Each step must meet the same law in every trial, or the corrections would not add up.
        shares = trial.fewer_steps and self.rate(trial.fewer_steps) == self.rate(trial.steps)
        seen = [
            sign * self._observed(stream, n, steps, trial.steps // steps if shares else 1, pause)
            for sign, n, steps in trial.runs()
        ]
        return np.stack([sum(seen), seen[0]])

    def _observed(
        self, stream: Stream, n: int, steps: int, cells: int, pause: Callable[[], None]
    ) -> np.ndarray:
        (problem, observe), dt, (t0, t1) = self._ready[n], self.dt(steps), self.span
        layout, is_one = problem.layout, cells == 1 and not runs_cpu_form(self.device)
        clock = Clock(stream, dt, dt / cells, 1 if is_one else np.int32(cells), t0 or None)
        problem = problem.on(clock)
        if individuals_of(self.model):
            model = assigned(self.model, seeds_of(stream, layout), layout)
            problem = dataclasses.replace(problem, model=model)
        state = begin(problem, self.x0, None, False, self.edition)
        stride = max(int(_WORK_AT_ONCE / self.work(n, cells * self.batch(n))), 1)
        for done in range(0, steps, stride):
            pause()
            count = np.int32(min(stride, steps - done))
            state = advance(problem, state, Counter.of(done * cells), count, _NO_MARKS, None)
            verdict = jax.device_get(
                verdict_on(layout, state, t0 + (done + count) * dt, np.int32(0))
            )
            if verdict.faults & ~Fault.RATE_BOUND:
                fail(verdict, fix="")
            if not verdict.ok:
                raise Breakdown(n, steps, verdict)
        rows = self._as_rows(jax.device_get(look(problem, state, t1, observe)), self.batch(n))
        if not (np.abs(rows) < 1e150).all():  # Beyond that, a variance would overflow.
            raise Breakdown(n, steps)
        if n == max(self._ready) and steps not in self.sample:
            self.sample[steps] = np.asarray(state.cloud.x)[0].T
        return rows

    def _as_rows(self, observed: Any, count: int) -> np.ndarray:
        one = jax.tree.map(lambda leaf: leaf[0], observed)
        leaves = jax.tree.leaves(one)
        if not sum(map(np.size, leaves)) or any(map(np.iscomplexobj, leaves)):
            raise ValueError(
                "observe must return real numbers, such as mu.mean(). Of a complex one, return "
                "the real and the imaginary part."
            )
        self.template = one if self.template is None else self.template
        if [*map(np.shape, leaves)] != [*map(np.shape, jax.tree.leaves(self.template))]:
            raise ValueError(
                "What observe returns has an entry for each particle, so it has no limit as N "
                "grows. Return statistics of the law, such as mu.expect(f) or mu.quantile(q)."
            )
        return as_rows(observed, count).astype(float)

    def fewest_steps(self) -> int:
        """The coarsest level that the jumps' rate allows."""
        steps = 4
        while self.rate(steps) * self.dt(steps) > MOST_JUMPS_PER_STEP:
            steps *= 2
        return steps
