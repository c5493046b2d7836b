"""`Adaptive`, and what a run carries in order to choose its steps.

An adaptive run goes from *window* to window. Each is a node of the tree in `noise/tree.py`, and is
cut into equal steps, which are nodes too. `windows.py` chooses both, and `uneven_steps.py` takes
the steps.
"""

import dataclasses
import math
import zlib
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mvjax._base.checks import check_count, check_positive, check_real, is_traced
from mvjax._base.errors import UnsupportedError
from mvjax._base.trees import take_last
from mvjax._equation.measure import Carried
from mvjax._equation.model import ModelInfo
from mvjax._solver.loop.grid import Grid
from mvjax._solver.loop.layout import Layout
from mvjax._solver.loop.problem import Problem
from mvjax._solver.noise import FINEST_LEVEL, TICK_LEVEL, Counter, Rounding
from mvjax._solver.step import RawStep, State, Tracker

STEPS = "steps"  # The name under which a system carries its `Cursor` and its `StepLog`.
END = Counter.of(2**TICK_LEVEL)


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """Pass it as `solve(dt=...)`, and each system chooses one step for all of its particles.

    It controls the error in each coordinate's mean and standard deviation. That is no bound.

    Args:
        rtol: The error to accept, as a share of how far the particles move or spread.
        atol: An error that is always accepted, in the units of x: one number, or one for each
            coordinate. By default there is none, and so no unit.
        max_dt: The longest step.
        max_steps: A run that would take more stops with an error.

    Examples:
        >>> run = mv.solve(model, law, n=500, t1=1, dt=mv.Adaptive(rtol=0.01), key=key)
        >>> bool(run.steps < 200)
        True
    """

    rtol: float = 1e-3
    atol: Any = None
    max_dt: float | None = None
    max_steps: int = 10**7

    def __post_init__(self) -> None:
        if is_traced(dataclasses.astuple(self)):
            raise TypeError("Adaptive's arguments cannot be traced. Pass Python numbers.")
        longest = 1.0 if self.max_dt is None else check_positive("max_dt", self.max_dt)
        if np.ndim(check_real("rtol", self.rtol, at_least=0)) or np.ndim(longest):
            raise ValueError("rtol and max_dt must each be one number.")
        atol = np.asarray(0.0 if self.atol is None else check_real("atol", self.atol, at_least=0))
        if not (self.rtol or atol.all()):
            raise ValueError("rtol=0 accepts no error. Raise it, or pass an atol above 0.")
        if (steps := check_count("max_steps", self.max_steps)) > 2**30:
            raise ValueError(f"max_steps={steps} is above 2^30. Lower it, and continue the run.")
        # Plain numbers make it hashable, and let a file hold it.
        plain = {
            "rtol": float(self.rtol),
            "atol": None if self.atol is None else _hashable(atol),
            "max_dt": None if self.max_dt is None else float(longest),
            "max_steps": steps,
        }
        vars(self).update(plain)


def _hashable(values: np.ndarray) -> float | tuple[float, ...]:
    return tuple(values.ravel().tolist()) if values.ndim else float(values)


def grid_for(t0: Any, t1: Any, dt: Any, noise_dt: Any) -> Grid:
    """The grid of a run with this step, fixed or adaptive."""
    if dt is Adaptive:
        raise TypeError("That is a class, and not a step. Pass an instance, mv.Adaptive().")
    if not isinstance(dt, Adaptive):
        return Grid.of(t0, t1, dt, noise_dt)
    if noise_dt is not None:
        raise ValueError(
            "Adaptive steps need no noise_dt, as a key gives them one path at every tolerance. "
            "Leave it out."
        )
    return Grid.spanning(t0, t1)


class Cursor(NamedTuple):
    """Where a system is, and how it goes on. Each field is one integer."""

    high: Array  # With `low`, the time since t0, in ticks of 2^-62 of the span.
    low: Array
    window: Array  # The level of its window.
    level: Array  # The level of the window's steps.
    left: Array  # How many of them are still to take.
    taken: Array
    windows: Array  # How many have been chosen.
    tried: Array  # The level of the long steps with which a pilot passed the window.
    may_widen: Array  # 1 if the next pilot should first try steps twice as long, or else 0.
    is_settled: Array  # Whether the law hardly changed in the window, at a step near its limit.
    forced: Array  # How many windows in a row were the shortest, and still too long.

    @property
    def place(self) -> Counter:
        return Counter(self.high, self.low)

    @property
    def number(self) -> Counter:
        """How many steps of the present length would fit between t0 and the `place`."""
        return self.place.shifted_right(TICK_LEVEL - self.level)

    def at(self, place: Counter) -> "Cursor":
        return self._replace(high=place.high, low=place.low)


class StepLog(NamedTuple):
    """The steps of evenly chosen windows. Once it is full, every other entry is dropped."""

    elapsed: Array  # The time from t0 to the window's start.
    step: Array  # The length of its steps, or 0 for an empty entry.
    stall: Array  # If the steps have shrunk without end: t, the step, a coordinate, and its mean.

    def noting(self, number: Array, elapsed: Array, step: Array) -> "StepLog":
        """The log with the window of this number, if it is one of those to keep."""
        size = len(self.step)
        stride = 1 << sum((number >> k >= size).astype(jnp.int32) for k in range(31))
        slots, is_kept = jnp.arange(size), number % stride == 0
        slot = number // stride
        is_thinned = is_kept & (stride > 1) & (slot == size // 2)

        def noted(old: Array, new: Array) -> Array:
            old = jnp.where(is_thinned, jnp.pad(old[::2], (0, size // 2)), old)
            return jnp.where(is_kept & (slots == slot), new, old)

        return self._replace(elapsed=noted(self.elapsed, elapsed), step=noted(self.step, step))


def cursor_in(carried: Carried) -> Cursor:
    return Cursor(**carried.per_system[STEPS]["cursor"])


def log_in(carried: Carried) -> StepLog | None:
    """A run's log, or None if its step is fixed."""
    log = carried.per_system.get(STEPS, {}).get("log")
    return log and StepLog(**log)


def with_steps(state: State, cursor: Cursor, log: StepLog | None) -> State:
    entry = {"cursor": cursor._asdict(), "log": log and log._asdict()}
    return state._replace(carried=state.carried.with_per_system(STEPS, entry))


class Stretch(NamedTuple):
    """A part of the span without breaks. A run has 2^k of them, which are the nodes of level k."""

    t0: Any
    elapsed: Any  # The time from the run's start to `t0`.
    span: Any  # What the root of the tree would last, if all stretches were as long as this.
    coarsest: Any  # The level of the longest step.
    rounding: Rounding


class StepControl(Tracker):
    """An `Adaptive` as one run uses it. It carries the `Cursor` and the `StepLog`.

    Attributes:
        stretches: All of them, stacked. Without a signal's breaks there is one.
        order: The scheme's weak order on this model.
        salt: Gives a run that continues another one noise of its own.
    """

    name: ClassVar[str] = STEPS

    rtol: Any
    atol: Any
    max_steps: Any
    stretches: Stretch
    order: Any
    salt: Any
    log_size: int

    @classmethod
    def of(cls, dt: Adaptive, grid: Grid, order: float, layout: Layout) -> "StepControl":
        dtype, dim = layout.dtype, math.prod(layout.shape)
        if np.size(dt.atol) not in {1, dim}:
            raise ValueError(
                f"atol has {np.size(dt.atol)} entries, but x has {dim} coordinates. Pass one "
                "number, or one for each."
            )
        edges = np.array([grid.t0, grid.t1]) if grid.edges is None else grid.edges
        starts, count = edges[:-1], len(edges) - 1
        steps = np.maximum(np.diff(edges) / (dt.max_dt or math.inf), 1)
        if steps.sum() > min(dt.max_steps, 2**FINEST_LEVEL):
            cause = f"max_dt={dt.max_dt:g}" if dt.max_dt else "Stopping at a Signal's times"
            raise ValueError(
                f"{cause} needs {steps.sum():.3g} steps, but max_steps={dt.max_steps}. Raise "
                "max_steps, or allow longer ones."
            )
        spans = count * np.diff(edges)
        stretches = Stretch(
            starts.astype(dtype),
            (starts - grid.t0).astype(dtype),
            spans.astype(dtype),
            np.ceil(np.log2(count * steps) - 1e-9).astype(np.int32),
            Rounding.of(np.where(spans > 0, spans, 1), starts, dtype),
        )
        return cls(
            rtol=dtype.type(dt.rtol),
            atol=np.broadcast_to(dt.atol or 0, dim).astype(dtype),
            max_steps=np.int32(dt.max_steps),
            stretches=stretches,
            order=dtype.type(order),
            salt=np.uint32(zlib.crc32(repr(grid.t0 + 0.0).encode())),
            log_size=512 if (layout.replicas or 1) <= 256 else 16,
        )

    def for_pilot(self) -> None:
        return None

    def start(self, step: RawStep, state: State) -> State:
        if STEPS in state.carried.per_system:  # It resumes from a checkpoint.
            return state
        zero, dtype = jnp.zeros((), jnp.int32), state.x.dtype
        cursor = Cursor._make([zero.astype(jnp.uint32)] * 2 + [zero] * (len(Cursor._fields) - 2))
        log = StepLog(*(jnp.zeros(size, dtype) for size in (self.log_size, self.log_size, 4)))
        return with_steps(state, cursor, log)

    @property
    def stretch_level(self) -> int:
        return len(self.stretches.t0).bit_length() - 1

    def stretch_at(self, place: Counter) -> Stretch:
        return take_last(self.stretches, place.shifted_right(TICK_LEVEL - self.stretch_level).low)

    def start_of_stretch(self, place: Counter) -> Counter:
        bits = TICK_LEVEL - self.stretch_level
        return place.shifted_right(bits).shifted_left(bits)

    def length(self, level: ArrayLike, place: Counter) -> Array:
        """The time that a window or a step of this level lasts at a place."""
        span = self.stretch_at(place).span
        return span / Counter.of(1).shifted_left(level).to_float(span.dtype)

    def times_at(self, place: Counter) -> tuple[Array, Array]:
        """The time of a place, and how long after the run's start that is."""
        stretch, ticks = self.stretch_at(place), place.minus(self.start_of_stretch(place))
        within = stretch.span * (ticks.to_float(stretch.span.dtype) * 2.0**-TICK_LEVEL)
        return stretch.t0 + within, stretch.elapsed + within


def control_of(problem: Problem) -> StepControl:
    """The `StepControl` of an adaptive run, which is the last of its trackers."""
    control = problem.trackers[-1]
    assert isinstance(control, StepControl)
    return control


def is_adaptive(problem: Problem) -> bool:
    return any(isinstance(each, StepControl) for each in problem.trackers)


def check_can_adapt(info: ModelInfo) -> None:
    if info.has_selection:
        raise UnsupportedError(
            "Adaptive steps cannot take a model with selection: they compare two steps on the same "
            "paths, and resampling parts those. Pass a number as dt, or use mv.expectation."
        )
    if info.delays:
        raise UnsupportedError(
            "Adaptive steps cannot take a model with delays, whose past is kept on an even grid. "
            "Pass a number as dt, or let mv.expectation choose it."
        )
