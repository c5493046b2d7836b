"""The time grid. Steps lie at whole multiples of dt, wherever a run starts."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.checks import check_positive, check_real, is_traced
from mvjax._base.numerics import array_namespace
from mvjax._solver.noise import Instant

_EPS = 2.0**-52
SPAN_LEVEL = 10  # An adaptive run pauses only at multiples of 2^-10 of its span.


class GridTime(NamedTuple):
    """A time as a step, a substep of the noise grid within it, and a fraction of that substep.

    Steps count from the one that holds t0. The parts are Python numbers, or arrays. In a scan, None
    for the last two says, before it runs, that a time is on the grid.
    """

    step: Any
    substep: Any = None
    fraction: Any = None

    @property
    def off_grid(self) -> Any:
        return self.fraction is not None and (self.substep > 0) | (self.fraction > 0)

    def at(self, k: int) -> "GridTime":
        """One of several times in NumPy arrays, in Python numbers."""
        return GridTime._make(part[k].item() for part in self)

    def instant(self, dtype: np.dtype) -> Instant:
        """This time within its step."""
        if self.off_grid is False:
            return Instant()
        if isinstance(self.fraction, float):
            return Instant(np.int32(self.substep), dtype.type(self.fraction))
        return Instant(self.substep, self.fraction)

    def as_arrays(self, dtype: np.dtype, *, on_grid: bool) -> "GridTime":
        """One or several times, as a compiled loop takes them."""
        xp = array_namespace(self)
        step = xp.asarray(self.step, np.int32)
        if on_grid:
            return GridTime(step)
        return GridTime(step, xp.asarray(self.substep, np.int32), xp.asarray(self.fraction, dtype))

    def moved_to(self, step: ArrayLike) -> "GridTime":
        """The grid point at which `step` begins, or this time if it lies in that step."""
        if self.fraction is None:
            return GridTime(step)
        stays = step == self.step
        return GridTime(step, self.substep * stays, self.fraction * stays)

    def is_after(self, other: "GridTime") -> Any:
        """Whether this time is later than another in the same step."""
        if self.fraction is None or other.fraction is None:
            return self.off_grid
        later_in_substep = (self.substep == other.substep) & (self.fraction > other.fraction)
        return (self.substep > other.substep) | later_in_substep


def _number(name: str, value: Any) -> float:
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but it sets the number of steps. Pass a Python number, or mark "
            f"{name} as static in your jit."
        )
    if np.ndim(check_real(name, value)) != 0:
        raise ValueError(f"{name} must be one number. To get several times, use save_at.")
    return _as_written(value).item()


def _as_written(value: Any) -> np.ndarray:
    """The float64 that the user meant: float32(0.1) is 0.1, but float32(2^-20) is 2^-20."""
    array = np.asarray(value)
    if array.dtype != np.float32:
        return array.astype(float)
    round_in_binary = (array.view(np.uint32) & 0xFFF) == 0
    return np.where(round_in_binary, array.astype(float), array.astype(str).astype(float))


@dataclasses.dataclass(frozen=True)
class Grid:
    """A run's times, checked."""

    t0: float
    t1: float
    dt: float
    substeps: int  # Substeps of the noise grid in a step.
    epoch: float = 0.0  # The time from which steps are counted.
    slack: float = 1e-9  # A time within this share of a substep from the grid is on it.
    # For an adaptive run with breaks: 2^k + 1 times, with as many of the grid's steps between each.
    edges: np.ndarray | None = dataclasses.field(default=None, compare=False)

    def through(self, breaks: np.ndarray) -> "Grid":
        """A `spanning` grid, stretched so that halving it reaches each of these times."""
        if len(breaks) == 2:
            return self
        gaps = np.diff(breaks)
        longest = np.argsort(-gaps, kind="stable")[: 2 ** (len(gaps) - 1).bit_length() - len(gaps)]
        middles = breaks[longest] + gaps[longest] / 2
        return dataclasses.replace(self, edges=np.sort(np.append(breaks, middles)))

    @classmethod
    def spanning(cls, t0: Any, t1: Any) -> "Grid":
        """For an adaptive run: equal parts of its span, on which its save times are located."""
        span = cls.of(t0, t1, max(abs(_number("t0", t0)), abs(_number("t1", t1))) or 1.0, None)
        dt = (span.t1 - span.t0 or span.dt) / 2**SPAN_LEVEL
        return cls(span.t0, span.t1, dt, 1, epoch=span.t0, slack=0.0)

    @classmethod
    def of(cls, t0: Any, t1: Any, dt: Any, noise_dt: Any) -> "Grid":
        t0, t1, dt = _number("t0", t0), _number("t1", t1), _number("dt", dt)
        check_positive("dt", dt)
        if t1 < t0:
            raise ValueError(f"t1={t1} is before t0={t0}. Time runs forward: choose t1 ≥ t0.")
        noise_dt = dt if noise_dt is None else _number("noise_dt", noise_dt)
        ratio = dt / check_positive("noise_dt", noise_dt)
        if abs(ratio - round(ratio)) > 1e-9 * ratio:
            raise ValueError(
                f"dt={dt} is not a multiple of noise_dt={noise_dt}. Choose noise_dt = dt / k for "
                f"a whole k, such as {dt / math.ceil(ratio):.12g}."
            )
        if ratio >= 2**24 or max(abs(t0), abs(t1)) / noise_dt >= 2**52:
            raise ValueError(
                f"A noise grid of {noise_dt} is too fine for dt={dt} and times up to "
                f"{max(abs(t0), abs(t1))}. Raise it, or change the unit of time."
            )
        return cls(t0, t1, dt, round(ratio))

    @property
    def noise_dt(self) -> float:
        return self.dt / self.substeps

    @functools.cached_property
    def first_step(self) -> int:
        """The number of the step that holds t0, if the step that begins at time 0 is number 0."""
        return int(self._substeps(np.array(self.t0), _EPS)[0]) // self.substeps

    @functools.cached_property
    def start(self) -> GridTime:
        return self.locate(self.t0)

    @functools.cached_property
    def end(self) -> GridTime:
        return self.locate(self.t1)

    @property
    def steps(self) -> int:
        """How many steps the run takes, whole or in part."""
        return self.end.step + bool(self.end.off_grid) if self.t1 > self.t0 else 0

    def locate(self, t: float) -> GridTime:
        """Where `t` lies. A time within rounding of the noise grid is on it."""
        return self._locate_all(np.array([t]), _EPS).at(0)

    def time(self, step: Any) -> Any:
        """When a step begins."""
        if self.edges is not None:
            return np.interp(step, np.linspace(0, 2**SPAN_LEVEL, len(self.edges)), self.edges)
        return self.epoch + (self.first_step + step) * self.dt

    def _position(self, ts: Any, origin: float) -> Any:
        """Times in substeps since an `origin`, which is t0 if the grid has `edges`."""
        if self.edges is None:
            return (ts - origin) / self.noise_dt
        places = np.linspace(0, 2**SPAN_LEVEL, len(self.edges))
        return array_namespace(ts).interp(ts, self.edges, places)

    def _locate_all(self, ts: np.ndarray, eps: float) -> GridTime:
        substeps, fractions = self._substeps(ts, eps)
        steps, substeps = np.divmod(substeps, self.substeps)
        return GridTime(steps - self.first_step, substeps, fractions)

    def _substeps(self, ts: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
        position = self._position(ts, self.epoch)
        near = abs(position - np.round(position)) <= self.slack + 2 * eps * abs(ts / self.noise_dt)
        position = np.where(near, np.round(position), position)
        return np.floor(position).astype(np.int64), position - np.floor(position)

    def save_times(self, save_at: Any) -> tuple[np.ndarray, GridTime]:
        """Check `save_at`, and return its times as floats and on the grid."""
        given = np.atleast_1d(check_real("save_at", [self.t1] if save_at is None else save_at))
        if given.ndim != 1 or not len(given):
            raise ValueError(f"save_at has shape {given.shape}. Pass a list of times, or None.")
        eps, ts = float(np.finfo(given.dtype).eps), _as_written(given)
        slack = 4 * eps * max(abs(self.t0), abs(self.t1))
        if (outside := (ts < self.t0 - slack) | (ts > self.t1 + slack)).any():
            raise ValueError(
                f"save_at has {ts[outside][0]}, which is outside the run from t0={self.t0} to "
                f"t1={self.t1}. Remove it, or extend the run."
            )
        if (back := np.flatnonzero(np.diff(ts) < 0)).size:
            raise ValueError(
                f"save_at is out of order: {ts[back[0] + 1]} comes after {ts[back[0]]}. Sort it."
            )
        times = self._locate_all(ts, eps)
        for end, sign in (self.start, -1), (self.end, 1):
            order = sum(np.sign(a - b) * k for a, b, k in zip(times, end, (4, 2, 1), strict=True))
            times = GridTime._make(map(functools.partial(np.where, sign * order > 0), end, times))
        return ts, times

    def locate_traced(self, ts: Array) -> tuple[GridTime, Any]:
        """Traced times on the grid, sorted, and whether they were out of order or of range."""
        eps = jnp.finfo(ts.dtype).eps
        slack = 4 * eps * max(abs(self.t0), abs(self.t1))
        valid = jnp.all((ts >= self.t0 - slack) & (ts <= self.t1 + slack))
        valid &= jnp.all(jnp.diff(ts) >= 0)
        ts = lax.cummax(jnp.clip(jnp.nan_to_num(ts), self.t0, self.t1))
        position = jnp.maximum(self._position(ts, self.time(0)), 0)
        near = jnp.abs(position - jnp.round(position)) <= 2 * eps * jnp.abs(ts / self.noise_dt)
        position = jnp.where(near, jnp.round(position), position)
        step, substep = jnp.divmod(jnp.floor(position), self.substeps)
        step = jnp.minimum(step.astype(jnp.int32), self.end.step)
        return GridTime(step, substep.astype(jnp.int32), position % 1), ~valid
