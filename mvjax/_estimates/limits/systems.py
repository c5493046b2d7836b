"""Simulate batches of independent systems. One program serves all steps of a size."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from mvjax._compiler.runtime import device_of, is_cpu_target
from mvjax._compiler.usercode import trace_key_of
from mvjax._equation.laws import trace_law
from mvjax._equation.model import Model, jump_sources
from mvjax._estimates.limits.levels import LevelDifference
from mvjax._estimates.studies import as_rows
from mvjax._solver.frontend import plan_layout
from mvjax._solver.loop import (
    Clock,
    GridTime,
    Integrator,
    Observer,
    Problem,
    Run,
    SavePoint,
    SaveSchedule,
    Saving,
    Status,
    UserObserver,
    assign_params,
    integrate_chunked,
    raise_failure,
    saved_shapes,
)
from mvjax._solver.monitors import check_moments
from mvjax._solver.noise import MOST_JUMPS_PER_STEP, Counter, Stream, root_stream
from mvjax._solver.schemes import Euler, SemiImplicit, TamedEuler, TamedWeak2
from mvjax._solver.step import Fault, Scheme

_PAIRS_IN_A_STEP = 32  # So many pairs cost as much as the rest of a particle's step.
_ENDS, _JUMP = 3, 15  # The steps that cost as much as drawing and observing, and as one jump.
_FIRST_CHUNK = 2**26  # In particle-steps. After it, the budget is checked for the first time.
# The schemes that `couple_bridges` holds for.
_WHOLE_INCREMENTS = Euler, TamedEuler, SemiImplicit, TamedWeak2
_TYPICAL = 16  # The steps for which a CPU's search for jumps is tuned.


@dataclasses.dataclass
class Breakdown(Exception):
    """A run gave no number. With no `status` its particles were finite, but `observe` was not."""

    n: int
    steps: int
    status: Status | None = None


@dataclasses.dataclass
class Systems:
    """Runs of `model` over `span`. If `pairs`, a step of N particles costs O(N²)."""

    model: Model
    scheme: Scheme
    x0: PyTree
    observe: Observer
    span: tuple[float, float]
    words: Any
    pairs: bool
    common: bool  # Whether the particles of a system share some noise.
    template: PyTree = None  # One value of `observe`.
    sample: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # At t1, by steps.
    _ready: dict[int, tuple[Problem, UserObserver]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.device = device_of((self.model, self.x0))
        self.rate = functools.cache(self._rate)
        self.trace_key = trace_key_of(self.x0, trace_law)
        self.frame = plan_layout(self.x0, 2, None, None, None)[1].frame

    def dt(self, steps: int) -> float:
        return (self.span[1] - self.span[0]) / steps

    def _rate(self, steps: int) -> float:
        """The rate of candidate jumps at so many steps, on which a default cutoff depends."""
        return float(sum(s.rate for s in jump_sources(self.model, self.dt(steps), self.frame)))

    def batch(self, n: int) -> int:
        """The systems in a batch. Sizes that share a common noise need the same number."""
        more = 1 if is_cpu_target(self.device) else 16
        if self.common:
            return more * (128 if self.pairs else 512)
        if self.pairs:
            return more * max(2**13 // n, 8)
        return more * max(2**16 // n, 8)

    def work(self, n: int, steps: float) -> float:
        """The work of one system, in plain particle-steps."""
        return n * (1 + self.pairs * n / _PAIRS_IN_A_STEP) * steps

    def cost(self, difference: LevelDifference) -> float:
        """The work of one sample."""
        return sum(self.work(n, steps + self._extra(steps)) for _, n, steps in difference.runs())

    def _extra(self, steps: int) -> float:
        return _ENDS + _JUMP * self.rate(steps) * (self.span[1] - self.span[0])

    def prepare(self, n: int) -> None:
        """Set up the problem of a size. Call it before any thread runs, as it traces user code."""
        if n in self._ready:
            return
        # Threads take batches side by side, so each does best with what fits in its cache.
        at_once = max(2**15 // n, 1) if is_cpu_target(self.device) else None
        layout = plan_layout(self.x0, n, self.batch(n), at_once, None)[1]
        problem = Problem.of(
            self.model, self.scheme, Clock(root_stream(self.words), 1.0, 1.0, 1), layout
        )
        if at_once:
            problem = problem.tuned_for(self.rate(_TYPICAL) * self.dt(_TYPICAL), self.device)
        if type(self.scheme) in _WHOLE_INCREMENTS and problem.info.walls:
            problem = dataclasses.replace(problem, couple_bridges=True)
        if not self._ready:
            check_moments(self.model, problem.info, problem.sources())
        self._ready[n] = problem, UserObserver(self.observe, layout.frame, problem.model)

    def draw(
        self, difference: LevelDifference, index: int, pause: Callable[[], None]
    ) -> np.ndarray:
        """One batch, `(2, systems, numbers)`: a difference of levels, and its finest run."""
        stream = root_stream(np.append(self.words, np.array([*difference, index, 0], np.uint32)))
        # Levels share their noise only if their jumps have one law. Otherwise the corrections would
        # not add up.
        coarse, fine = difference.fewer_steps, difference.steps
        shares = coarse and self.rate(coarse) == self.rate(fine)
        seen = [
            sign * self._observed(stream, n, steps, fine // steps if shares else 1, pause)
            for sign, n, steps in difference.runs()
        ]
        return np.stack([sum(seen), seen[0]])

    def _observed(
        self, stream: Stream, n: int, steps: int, substeps: int, pause: Callable[[], None]
    ) -> np.ndarray:
        """What `observe` gives at t1 for a batch of systems, `(systems, numbers)`."""
        (problem, observe), dt, (t0, t1) = self._ready[n], self.dt(steps), self.span
        is_one = substeps == 1 and not is_cpu_target(self.device)
        clock = Clock(stream, dt, dt / substeps, 1 if is_one else np.int32(substeps), t0 or None)
        model = assign_params(self.model, stream, problem.layout)
        problem = dataclasses.replace(problem, model=model, clock=clock)
        end = jax.tree.map(np.atleast_1d, SavePoint(GridTime(steps, 0, 0.0), t1))
        schedule = SaveSchedule(t0, t1, GridTime(0), end, 1, Counter.of(0))
        integrator = Integrator(problem, self.x0, schedule, Saving(observe), self.trace_key)

        def check(run: Run) -> None:
            status = run.status
            if status is None:
                pause()
                status = integrator.status(run.loop.state, t0 + run.loop.time.step * dt)
            if (status := jax.device_get(status)).faults & ~Fault.RATE_BOUND:
                raise_failure(status, fix="")
            if not status.ok:
                raise Breakdown(n, steps, status)

        pause()
        state, saved, _ = integrate_chunked(
            integrator,
            self.device,
            partial(saved_shapes, problem, observe),
            [lambda run: contextlib.nullcontext(partial(check, run))],
            first_chunk=max(int(_FIRST_CHUNK / self.work(n, substeps * self.batch(n))), 1),
        )
        rows = self._as_rows(jax.tree.map(lambda a: np.asarray(a)[:, 0], saved), self.batch(n))
        if not (np.abs(rows) < 1e150).all():  # Beyond that, a variance would overflow.
            raise Breakdown(n, steps)
        if n == max(self._ready) and steps not in self.sample:
            self.sample[steps] = np.asarray(state.x)[0].T
        return rows

    def _as_rows(self, observed: PyTree, count: int) -> np.ndarray:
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
