"""Cut a span of time into pieces whose even steps miss nothing that the model does in t.

Every level of `expectation` could step over a short pulse, and they would then agree on a wrong
value. So the parts of the model that depend on t alone are scanned on a far finer grid first.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.errors import warn_of_accuracy
from mvjax._base.trees import all_numbers
from mvjax._compiler.jaxpr import FlatJaxpr, parts_in_first_argument
from mvjax._compiler.rewrites import without_effects
from mvjax._equation.model import Dynamics, Frame, Functionals, Model, ModelInfo, mock_measure

FEWEST_STEPS = 4
_MOST_TIMES, _MOST_NUMBERS = 2**20, 2**24  # In the scan.
# Each piece costs a call. So small jumps are followed only if they are few, and beyond the most
# pieces the steps are even.
_FEW_PIECES, _MOST_PIECES, _MOST_STEPS = 128, 1024, 2**14
# As shares of a forcing's range: the least jump, and the most that a line through the steps of the
# first estimate may miss.
_JUMP, _MISSED = 1e-3, 0.25
_FINER = 8  # The first estimate's shortest steps, in one of its longest.

Forcing = Callable[[np.ndarray], np.ndarray]  # From `(times,)` to `(times, numbers)`.


class Piece(NamedTuple):
    """A part of the span, which the coarsest level crosses in so many even `steps`."""

    t0: float
    t1: float
    steps: int

    def steps_at(self, level: int) -> int:
        """Its steps at the level that would cross a plain span in `level` steps."""
        return self.steps * level // FEWEST_STEPS

    def dt_at(self, level: int) -> float:
        return (self.t1 - self.t0) / self.steps_at(level)


def time_pieces(
    model: Model,
    info: ModelInfo,
    frame: Frame,
    t0: float,
    t1: float,
    functionals: Functionals | None = None,
) -> list[Piece]:
    """Pieces that end where a coefficient jumps in t, with shorter steps where one changes fast."""
    if not info.depends_on_time or (found := _forcing_of(model, frame, functionals)) is None:
        return [Piece(t0, t1, FEWEST_STEPS)]
    forcing, count = found
    ts = np.unique(np.linspace(t0, t1, count + 1).astype(frame.dtype))
    values = forcing(ts)
    scale = np.where((ranges := np.ptp(values, axis=0)) > 0, ranges, 1)
    values /= scale
    known = info.signals.breaks(t0, t1)
    # A Signal's value may change so much sooner than its time, in the run's floats.
    blur = 6 * np.spacing(np.abs(ts).max()) * bool(info.signals.at_t)

    def other_jumps(least: float) -> np.ndarray:
        cells = _cells_with_jumps(values, least)
        first, last = (
            np.searchsorted(known, ts[cells + k] + side * blur) for k, side in enumerate((-1, 1))
        )
        return cells[first == last] if blur else cells

    if len(cells := other_jumps(_JUMP)) > _FEW_PIECES:
        cells = other_jumps(_MISSED)
    if len(cells) > _MOST_PIECES:
        return _even(t0, t1, np.diff(ts[cells]))
    breaks = _bisected(lambda ts: forcing(ts) / scale, ts[cells], ts[cells + 1])
    steps: list[tuple[float, float]] = []
    for start, end in itertools.pairwise(
        sorted({*known.tolist(), *(t for t in breaks if t0 < t < t1)})
    ):
        edges = np.linspace(start, end, math.ceil(FEWEST_STEPS * (end - start) / (t1 - t0)) + 1)
        for edge in itertools.pairwise(edges.tolist()):
            steps += itertools.islice(_resolved(ts, values, *edge, blur), _MOST_STEPS)
    pieces = []
    for _, group in itertools.groupby(steps, lambda step: f"{step[1] - step[0]:.9g}"):
        even = [*group]
        pieces.append(Piece(even[0][0], even[-1][1], len(even)))
    if (
        len(pieces) > _MOST_PIECES + FEWEST_STEPS + len(known) - 2
        or len(steps) >= _MOST_STEPS + len(known) - 2
    ):
        return _even(t0, t1, np.diff(steps) / _FINER)
    return pieces


def _even(t0: float, t1: float, lengths: np.ndarray) -> list[Piece]:
    """One piece, whose first estimate has a step within most features of these `lengths`."""
    shortest = float(np.quantile(lengths, 0.25))
    if (steps := math.ceil((t1 - t0) / shortest / _FINER)) < _MOST_STEPS:
        return [Piece(t0, t1, max(steps, FEWEST_STEPS))]
    warn_of_accuracy(
        f"The model changes in t within {shortest:.1g}, again and again until t1={t1:g}. That is "
        "too fine for the steps to follow, and the error leaves out what they miss. Replace the "
        "fast forcing by its mean, or choose a shorter t1."
    )
    return [Piece(t0, t1, FEWEST_STEPS)]


@without_effects
def _forcing_of(
    model: Model, frame: Frame, functionals: Functionals | None
) -> tuple[Forcing, int] | None:
    """All that the model computes from t alone, and at how many times that is affordable."""

    def coefficients(t: Array, x: Array, cloud: Array) -> tuple:
        dynamics, mu = Dynamics(model, frame), mock_measure(cloud, model)
        return dynamics.all_coefficients(t, x, mu), functionals and functionals.at(model, t, x, mu)

    shapes = (), frame.shape, (2, *frame.shape)
    jaxpr = FlatJaxpr.of(coefficients, *(jax.ShapeDtypeStruct(s, frame.dtype) for s in shapes))
    time = jaxpr.arguments[0]
    if not (parts := [v for v in parts_in_first_argument(jaxpr) if v != time]):
        return None
    varying = jaxpr.downstream([time]) & {v for e in jaxpr.backward_slice(parts) for v in e.outputs}
    numbers = max(jaxpr.types[v].size for v in varying if jaxpr.is_array(v)) * len(parts)
    at = jax.jit(jax.vmap(lambda t: all_numbers(jaxpr.compute(parts, {time: t}), frame.dtype)))

    def forcing(ts: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.asarray(at(jnp.asarray(ts)), float), posinf=0, neginf=0)

    return forcing, int(np.clip(_MOST_NUMBERS // numbers, 2**10, _MOST_TIMES))


def _cells_with_jumps(values: np.ndarray, least: float) -> np.ndarray:
    """The cells of the scan in which a forcing changes far more than in a cell beside it."""
    changes = np.abs(np.diff(values, axis=0))
    padded = np.pad(changes, ((1, 1), (0, 0)), constant_values=np.inf)
    beside = np.minimum(padded[:-2], padded[2:])
    return np.flatnonzero(((changes > least) & (changes > 8 * beside)).any(axis=1))


def _bisected(forcing: Forcing, low: np.ndarray, high: np.ndarray) -> list[float]:
    """In each cell, the first float at which the forcing has jumped."""
    if not len(low):
        return []
    before, after = forcing(low), forcing(high)
    for _ in range(np.finfo(low.dtype).nmant):
        middle = low + (high - low) / 2
        there = forcing(middle)
        has_jumped = np.abs(there - before).max(axis=1) > np.abs(there - after).max(axis=1)
        low, high = np.where(has_jumped, low, middle), np.where(has_jumped, middle, high)
    return high.tolist()


def _resolved(
    ts: np.ndarray, values: np.ndarray, start: float, end: float, blur: float
) -> Iterator[tuple[float, float]]:
    """A step, halved until a line through a few of its points follows the forcing.

    The last `blur` of the step may already show what follows it.
    """
    first, last = np.searchsorted(ts, np.array([start, end - blur], ts.dtype))
    inside = values[first:last]
    if len(inside) > 2 * _FINER:
        index = np.arange(len(inside))
        knots = np.linspace(0, index[-1], _FINER + 1).astype(int)
        gaps = (np.interp(index, knots, row[knots]) - row for row in inside.T)
        if any(np.abs(gap).max() > _MISSED for gap in gaps):
            yield from _resolved(ts, values, start, middle := (start + end) / 2, blur)
            yield from _resolved(ts, values, middle, end, blur)
            return
    yield start, end
