"""Simulate batches of independent systems. One program serves all steps of a size."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from mvjax._base.trees import replace_fields
from mvjax._compiler.runtime import device_of, is_cpu_target
from mvjax._compiler.usercode import trace_key_of
from mvjax._equation.laws import draw_shape, trace_law
from mvjax._equation.measure import NOTHING
from mvjax._equation.model import Functionals, History, Model, ModelInfo, jump_sources
from mvjax._estimates.limits.arguments import Tolerance
from mvjax._estimates.limits.estimate import Estimate
from mvjax._estimates.limits.grading import graded_pieces
from mvjax._estimates.limits.levels import FEWEST_LEVELS, LevelDifference, Levels
from mvjax._estimates.limits.piece_runs import Breakdown, integrator_for, run_piece
from mvjax._estimates.limits.scatter import check_scatter
from mvjax._estimates.limits.time_pieces import FEWEST_STEPS, Piece, time_pieces
from mvjax._estimates.studies import as_rows
from mvjax._solver.frontend import check_history, plan_layout
from mvjax._solver.loop import (
    Clock,
    Observer,
    Problem,
    UserObserver,
    assign_params,
)
from mvjax._solver.monitors import check_moments
from mvjax._solver.noise import MOST_JUMPS_PER_STEP, MOST_SOBOL_JUMPS, Sobol, root_stream
from mvjax._solver.schemes import (
    Euler,
    SemiImplicit,
    TamedEuler,
    TamedWeak2,
    first_order_scheme,
    has_root_in_noise,
    weak_order,
)
from mvjax._solver.step import (
    PastOptions,
    PastTracker,
    Scheme,
    State,
    Tracker,
)

# The first sizes: few if pairs are summed or the noise is common, and otherwise many.
_FEW, _MANY = (8, 32, 256), (2**9, 2**15)
_PAIRS_IN_A_STEP = 32  # So many pairs cost as much as the rest of a particle's step.
_ENDS, _JUMP = 3, 15  # The steps that cost as much as drawing and observing, and as one jump.
# The schemes that `couple_bridges` holds for.
_WHOLE_INCREMENTS = Euler, TamedEuler, SemiImplicit, TamedWeak2
_UNTIMED_JUMPS = Euler, TamedEuler, TamedWeak2  # They ask only which half of a step a jump is in.
_AFFORDABLE_PATH = 2**12  # In steps, over all first levels. A full batch then takes about a second.
_MOST_THRIFT = 128
_THRIFT_IF_HEAVY = 8  # If each step sorts the particles, or keeps their past.
_KEPT = 32  # The systems of each size whose final particles are kept.
_TYPICAL = 16  # The steps for which a CPU's search for jumps is tuned.


@dataclasses.dataclass
class Systems:
    """Runs of `model` over `span`. If `pairs`, a step of N particles costs O(N²)."""

    model: Model
    info: ModelInfo
    scheme: Scheme
    x0: PyTree
    observe: Observer
    span: tuple[float, float]
    words: Any
    pairs: bool
    functionals: Functionals | None = None
    history: History | None = None
    pieces: list[Piece] = dataclasses.field(default_factory=list)  # By default, `time_pieces`.
    keeps_scheme: bool = True  # Whether the user has chosen it.

    def __post_init__(self) -> None:
        self.template: PyTree = None  # One value of `observe`.
        # For each size, its most steps so far, and some systems' `([d,] N)` particles after them.
        self.finals: dict[int, tuple[int, np.ndarray]] = {}
        self._ready: dict[int, tuple[Problem, UserObserver]] = {}
        self.device = device_of((self.model, self.x0))
        self.rate = functools.cache(self._rate)
        self.trace_key = trace_key_of(self.x0, trace_law)
        self.frame = plan_layout(self.x0, 2, None, None, None)[1].frame
        self.common = self.info.has_shared_noise
        self.pieces = self.pieces or time_pieces(
            self.model, self.info, self.frame, *self.span, self.functionals
        )
        # Where a path is dear, sizes and batches are divided by `thrift`, so that a first estimate
        # comes soon. Each piece is a call of its own, which small batches would not speed up.
        first = [self.path_work(self.fewest_steps() * 2**k) for k in range(FEWEST_LEVELS)]
        excess = 2 * sum(first) / len(self.pieces) / _AFFORDABLE_PATH
        keeps_paths = self.info.delays and self.info.delays.keeps_particles
        if keeps_paths or self.info.measure.calls & {"cdf", "quantile"}:
            excess = max(excess, _THRIFT_IF_HEAVY)
        self.thrift = min(2 ** max(math.ceil(math.log2(excess)), 0), _MOST_THRIFT)

    def like(self, kind: Any = None, **changes: Any) -> Any:
        """New systems of this class or of another `kind`, with some fields changed."""
        kind = kind or type(self)
        names = {field.name for field in dataclasses.fields(kind)} & vars(self).keys()
        return kind(**{name: getattr(self, name) for name in names} | changes)

    def first_sizes(self) -> tuple[int, ...]:
        many = tuple(max(n // self.thrift, 16) for n in _MANY)
        return _FEW if self.pairs or self.common else many

    def first_levels(self) -> Levels:
        steps = tuple(self.fewest_steps() * 2**k for k in range(FEWEST_LEVELS))
        order = weak_order(self.scheme, self.model, self.info)
        return Levels(steps, steps[0], self.first_sizes(), self.common, order)

    def improved(self, now: Estimate, tolerance: np.ndarray) -> "Systems | None":
        """Systems that the search had better begin again with, if its estimate shows any.

        Where particles reach the zero of a root in the noise, no scheme has more than order 1. One
        that claims no more is then cheaper, and its bias is extrapolated away.
        """
        if self.keeps_scheme or type(self.scheme) is not TamedWeak2:
            return None
        is_held_up = now.is_first_order & (now.clear_step > tolerance)
        if not (is_held_up.any() and has_root_in_noise(self.model, self.frame.shape)):
            return None
        return self.like(scheme=first_order_scheme(self.model, self.frame.shape, self.info))

    def tolerance(self, value: np.ndarray, accepted: Tolerance) -> np.ndarray:
        """The error to reach in each number of a sample."""
        return accepted(self.template, value)

    def rounding(self, value: np.ndarray, steps: int) -> np.ndarray:
        """What the floats may add to the error of each number, in runs of up to so many `steps`."""
        return 4 * float(np.finfo(self.frame.dtype).eps) * np.abs(value)

    def reported(self, estimate: Estimate, steps: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The numbers that the user asked for and the parts of their errors, `(rows, numbers)`."""
        return estimate.value[None], {name: part[None] for name, part in estimate.parts.items()}

    @property
    def copies(self) -> int:
        """How many runs on one noise stand behind each of `LevelDifference.runs`."""
        return 1

    @functools.cached_property
    def graded(self) -> "Systems | None":
        """These systems on the uneven steps of an adaptive run, or None if those save little.

        With common noise it is None, as each system would need its short steps at other times.
        """
        needs_even_steps = self.info.signals or self.info.delays or self.info.has_selection
        if self.common or len(self.pieces) > 1 or needs_even_steps:
            return None
        pieces = graded_pieces(self.model, self.scheme, self.x0, self.pieces[0], self.words)
        return self.like(pieces=pieces) if pieces else None

    @functools.cached_property
    def sobol(self) -> Sobol:
        """How many of Sobol's dimensions each kind of noise takes."""
        info, kind = self.info, type(self.scheme)
        brownian = math.prod(info.brownian_shape) * info.has_diffusion
        has_areas = kind is TamedWeak2 and info.diffusion_depends_on_x and brownian > 1
        sources = jump_sources(self.model, self.dt(FEWEST_STEPS), self.frame)
        marks = max([0, *(math.prod(draw_shape(s.marks)) for s in sources if s.has_own_events)])
        marks *= self._has_sobol_jumps()
        return Sobol(math.prod(self.frame.shape), brownian, brownian * has_areas, marks)

    def _has_sobol_jumps(self) -> bool:
        """Jumps take Sobol's points if they are few, and the scheme never asks when they come."""
        are_few = self.rate(FEWEST_STEPS) * self.dt(FEWEST_STEPS) <= MOST_SOBOL_JUMPS
        is_untimed = type(self.scheme) in _UNTIMED_JUMPS
        return are_few and is_untimed and not self.info.has_infinite_activity

    @property
    def cloud(self) -> np.ndarray:
        """`(N[, d])` particles at t1, of the largest size and at its shortest step."""
        return self.finals[max(self.finals)][1][0].T

    def check_finals(self, levels: Levels) -> None:
        """Warn of what the final particles of these levels show."""
        if not self.common:
            check_scatter(self.finals[levels.sizes[0]][1], self.finals[levels.sizes[-1]][1])

    def dt(self, steps: int) -> float:
        """The longest step of a level, which takes more than `steps` if there are `pieces`."""
        return (self.span[1] - self.span[0]) / steps

    def _rate(self, steps: int) -> float:
        """The rate of candidate jumps at so many steps, on which a default cutoff depends."""
        return float(sum(s.rate for s in jump_sources(self.model, self.dt(steps), self.frame)))

    def batch(self, n: int) -> int:
        """The systems in a batch. Sizes that share a common noise need the same number."""
        more = 1 if is_cpu_target(self.device) else 16
        if self.common:
            return more * max((128 if self.pairs else 512) // self.thrift, 16)
        return more * max((2**13 if self.pairs else 2**16) // self.thrift // n, 8)

    def work(self, n: int, steps: float) -> float:
        """The work of one system, in plain particle-steps."""
        return n * (1 + self.pairs * n / _PAIRS_IN_A_STEP) * steps

    def cost(self, difference: LevelDifference) -> float:
        """The work of one sample."""
        return self.copies * sum(self.work(n, self.path_work(k)) for _, n, k in difference.runs())

    def steps_taken(self, steps: int) -> int:
        return sum(piece.steps_at(steps) for piece in self.pieces)

    def path_work(self, steps: int) -> float:
        """The plain steps that cost as much as one particle's whole path."""
        jumps = self.rate(steps) * (self.span[1] - self.span[0])
        return self.steps_taken(steps) + _ENDS + _JUMP * jumps

    def prepare(self, n: int, **options: Any) -> None:
        """Set up the `Problem` of a size. Call it before any thread runs: it traces user code."""
        if n in self._ready:
            return
        # Threads take batches side by side, so each does best with what fits in its cache.
        at_once = max(2**15 // n, 1) if is_cpu_target(self.device) else None
        layout = plan_layout(self.x0, n, self.batch(n), at_once, None)[1]
        problem = Problem.of(
            self.model,
            self.scheme,
            Clock(root_stream(self.words), 1.0, 1.0, 1),
            layout,
            functionals=self.functionals,
            past=PastOptions(self.dt(FEWEST_STEPS), {}, self.history),
            **options,
        )
        if at_once:
            problem = problem.tuned_for(self.rate(_TYPICAL) * self.dt(_TYPICAL), self.device)
        if type(self.scheme) in _WHOLE_INCREMENTS and problem.info.walls:
            problem = dataclasses.replace(problem, couple_bridges=True)
        if not self._ready:
            check_history(problem, self.history, self.span[0], NOTHING)
            check_moments(self.model, problem.info, problem.sources())
        self._ready[n] = problem, UserObserver(self.observe, layout.frame, problem.model)

    def pilot_words(self, index: int) -> np.ndarray:
        """The noise of a run that only prepares the search, and that no sample shares."""
        return np.append(self.words, np.array([*LevelDifference(0, 0), index], np.uint32))

    def draw(
        self, difference: LevelDifference, index: int, pause: Callable[[], None]
    ) -> np.ndarray:
        """One batch, `(2, systems, numbers)`: a difference of levels, and its finest run."""
        words = np.append(self.words, np.array([*difference, index], np.uint32))
        # Levels share their noise only if their jumps have one law. Otherwise the corrections would
        # not add up.
        coarse, fine = difference.fewer_steps, difference.steps
        shares = coarse and self.rate(coarse) == self.rate(fine)
        seen = [
            sign * self.observed(words, n, steps, fine // steps if shares else 1, pause)
            for sign, n, steps in difference.runs()
        ]
        return np.stack([sum(seen), seen[0]])

    def observed(
        self, words: np.ndarray, n: int, steps: int, substeps: int, pause: Callable[[], None]
    ) -> np.ndarray:
        """What `observe` gives at t1 for a batch of systems, `(systems, numbers)`."""
        state, saved = self.end(words, n, steps, substeps, pause)
        rows = self._as_rows(jax.tree.map(lambda a: np.asarray(a)[:, 0], saved), self.batch(n))
        if not (np.abs(rows) < 1e150).all():  # Beyond that, a variance would overflow.
            raise Breakdown(n, steps)
        self.keep(n, steps, np.asarray(state.x))
        return rows

    def keep(self, n: int, steps: int, x: np.ndarray) -> None:
        """Note a batch's final particles, if they are this size's finest so far."""
        if steps > self.finals.get(n, [0])[0]:
            self.finals[n] = steps, x[:_KEPT]

    def end(self, *run: Any) -> tuple[State, PyTree]:
        """The last of the `ends`."""
        return collections.deque(self.ends(*run), 1).pop()

    def ends(
        self,
        words: np.ndarray,
        n: int,
        steps: int,
        substeps: int,
        pause: Callable[[], None],
        with_start: bool = False,
    ) -> Iterator[tuple[State, PyTree]]:
        """A batch's state at the end of each piece, and what is observed there."""
        streams = [root_stream(np.append(words, np.uint32(k))) for k in range(len(self.pieces))]
        (problem, observe), state = self._ready[n], self.x0
        model = assign_params(self.model, streams[0], problem.layout)
        trackers = tuple(self._for_run(each, steps) for each in problem.trackers)
        problem = dataclasses.replace(problem, model=model, trackers=trackers)
        count = 1 if substeps == 1 and not is_cpu_target(self.device) else np.int32(substeps)
        earlier = 0
        for stream, piece in zip(streams, self.pieces, strict=True):
            dt, epoch = piece.dt_at(steps), piece.t0 if self._has_epoch else None
            sobol = replace_fields(self.sobol, earlier=np.uint32(earlier))
            clock = Clock(stream, dt, dt / substeps, count, epoch, sobol=sobol)
            earlier += piece.steps_at(steps) * substeps
            problem = problem.with_exact_clock(clock)
            integrator = integrator_for(problem, state, piece, steps, observe, self.trace_key)
            if with_start and state is self.x0:
                yield integrator.start().state, None
            work = self.work(n, (substeps + _JUMP * self.rate(steps) * dt) * self.batch(n))
            state, saved, _ = run_piece(integrator, self.device, steps, work, pause)
            yield state, saved

    def _for_run(self, tracker: Tracker, steps: int) -> Tracker:
        """The tracker as a run of so many `steps` needs it: the past must fit their length."""
        if not isinstance(tracker, PastTracker):
            return tracker
        return tracker.for_step(min(piece.dt_at(steps) for piece in self.pieces), roomy=True)

    @property
    def _has_epoch(self) -> bool:
        return any(piece.t0 for piece in self.pieces)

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
        steps = FEWEST_STEPS
        while self.rate(steps) * self.dt(steps) > MOST_JUMPS_PER_STEP:
            steps *= 2
        return steps

    def check_recoverable(self, breakdown: Breakdown) -> None:
        """Raise the error for the user, unless shorter steps may prevent this breakdown."""
        if not breakdown.may_be_the_step(*self.span):
            breakdown.give_up(self.scheme, self.model, self.info, self.dt(breakdown.steps))
