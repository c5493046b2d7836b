"""Find the particles near a point, in a grid of cells that has no limit on how many one holds.

The particles are sorted by cell, so those of a strip of cells are one run of places. Every axis
wraps round: an open one folds far space onto near, which adds candidates and drops none. Askers
with about as many candidates work together, so a clump costs the others nothing.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.chunks import in_chunks
from mvjax._base.loops import FromStart, any_in_batch, while_loop
from mvjax._base.platforms import accelerated, apart
from mvjax._base.sums import add_in_pairs
from mvjax._base.trees import taken
from mvjax._measure.searching import Arrays, Operands, Term
from mvjax._measure.streaming import streamed_total
from mvjax._tuning.lanes import across
from mvjax._tuning.sorting import order

_FINE = 4  # Along the last axis a radius has so many cells, which trims the runs' ends.
_AT_ONCE = 8  # Candidates for each asker in a turn.
_CHUNKS, _FEWEST = 32, 2048  # Of the askers.


class _Grid(NamedTuple):
    """For each axis: a cell's width, the cells before it wraps round, and its period or 0."""

    widths: list[Array]
    counts: list[Array]
    periods: list[Array]
    size: int  # The most cells.

    @classmethod
    def of(cls, points: Array, radius: Array, period: Array) -> "_Grid":
        size, finite = min(max(2 * points.shape[1], 64), 2**29), jnp.isfinite(points)
        low, high = (jnp.where(finite, a, -jnp.inf).max(axis=1) for a in (-points, points))
        # Rounding may move a point across a cell's edge, so the cells are wider by that much.
        rounding = 4 * jnp.finfo(points.dtype).eps * jnp.maximum(jnp.maximum(low, high), period)
        reach = radius * (1 + 1e-5) + jnp.where(period, rounding, jnp.minimum(rounding, 3 * radius))
        width = reach / np.array([1] * (len(points) - 1) + [_FINE], points.dtype)
        needed = jnp.where(period, jnp.floor(period / width), (high + low) / width + 4 * _FINE)
        needed = jnp.clip(jnp.nan_to_num(needed), 1, 2.0**24)
        counts = jnp.floor(jnp.minimum(needed, _most_for_each(needed, size)))
        # A period that needs more cells is folded a whole number of times.
        folds = jnp.ceil(needed / counts)
        counts = jnp.where(period, jnp.floor(needed / folds), counts)
        width = jnp.where(period, period / (counts * folds), width)
        return cls([*width], [*counts.astype(jnp.int32)], [*period], size)

    def cell_of(self, points: Array) -> list[Array]:
        def along(x: Array, width: Array, count: Array) -> Array:
            cell = jnp.clip(jnp.nan_to_num(jnp.floor(x / width)), -(2.0**30), 2.0**30)
            return cell.astype(jnp.int32) % count

        return [*map(along, points, self.widths, self.counts)]

    def key(self, cell: list[Array]) -> Array:
        return functools.reduce(lambda key, k: key * self.counts[k] + cell[k], range(len(cell)), 0)  # type: ignore[arg-type, return-value]

    def runs(self, starts: Array, cell: list[Array]) -> list[tuple[Array, Array]]:
        """Where each run of candidates begins, and its length. A strip that wraps round has two."""
        around = self.counts[-1]
        span = jnp.minimum(2 * _FINE + 1, around)
        first = jnp.where(span < around, _wrapped(cell[-1] - _FINE, around), 0)
        pieces = (first, jnp.minimum(first + span, around)), (0, (first + span - around).clip(0))
        found = []
        for shifts in itertools.product(range(3), repeat=len(cell) - 1):
            strip = [
                _wrapped(c + s - 1, n) for c, s, n in zip(cell, shifts, self.counts, strict=False)
            ]
            is_new = math.prod(s < n for s, n in zip(shifts, self.counts, strict=False))
            for piece in pieces:
                begin, end = (taken(starts, self.key([*strip, k + 0 * first])) for k in piece)
                found.append((begin, (end - begin) * is_new))
        return found


def _most_for_each(needed: Array, size: int) -> Array:
    """The cap at which the axes' cells multiply to `size`. A short axis leaves others its room."""
    dim = len(needed)
    subsets = [s for k in range(dim) for s in itertools.combinations(needed, k)]
    caps = [jnp.asarray(size / math.prod(s), needed.dtype) ** (1 / (dim - len(s))) for s in subsets]
    return jnp.maximum(0.999 * jnp.stack(caps).max(), 1)


def _wrapped(cell: Array, count: Array) -> Array:
    return jnp.where(cell < 0, cell + count, jnp.where(cell >= count, cell - count, cell))


def _order_of(keys: Array) -> Array:
    """Read as floats, whole numbers keep their order, and float32 has the fastest sort."""
    return order(lax.bitcast_convert_type(keys + 2**23, jnp.float32))


@dataclasses.dataclass(frozen=True)
class InCells:
    """A `Search` whose `shared` are the positions and the periods, and `own` a point and a radius.

    It also sums over some particles beyond the radius, whose terms must be 0.
    """

    def alone(self, term: Term, operands: Operands) -> Arrays:
        return streamed_total(lambda item: term(operands.extras, item), operands.items)

    def together(self, term: Term, operands: Operands) -> Arrays:
        items, (points, period), (askers, radius), extras = operands
        grid = _Grid.of(points, radius.max(), period)
        # A run that has blown up must not put all its particles into one cell.
        keys = jnp.where(jnp.isfinite(points).all(0), grid.key(grid.cell_of(points)), grid.size)
        keys = apart(lambda: keys)
        items = taken(items, _order_of(keys))
        starts = jnp.cumsum(
            jnp.zeros(grid.size + 2, jnp.int32).at[keys + 1].add(1), dtype=jnp.int32
        )

        cell = apart(lambda: jnp.stack(grid.cell_of(askers)))
        counts = sum(length for _, length in grid.runs(starts, [*cell]))
        counts = apart(lambda: jnp.where(jnp.isfinite(askers).all(0), counts, 0))
        load = (2 * jnp.log2(1.0 + counts)).astype(jnp.int32)
        place = grid.key([*cell]) // -(-grid.size // 2**24)
        turn = _order_of(load * 2**24 + place)

        def chunk(cell: Array, counts: Array, extras: Arrays) -> Arrays:
            return _sums(term, items, grid.runs(starts, [*cell]), counts, extras)

        most = max(-(-len(turn) // (4 if accelerated() else _CHUNKS)), _FEWEST)
        found = in_chunks(chunk, most, *taken((cell, counts, extras), turn))
        back = (
            jnp.zeros_like(turn).at[turn].set(lax.iota(turn.dtype, len(turn)), unique_indices=True)
        )
        return taken(found, back)


def _sums(term: Term, items: Arrays, runs: Any, counts: Array, extras: Arrays) -> Arrays:
    """Each asker goes through its runs as if they were one, until the last asker has finished."""
    before = [0, *itertools.accumulate(length for _, length in runs[:-1])]
    offsets = [begin - done for (begin, _), done in zip(runs, before, strict=True)]

    def one(extras: Arrays, item: Arrays, live: Array) -> Arrays:
        return [jnp.where(live, value, 0) for value in term(extras, item)]

    def terms(k: Array) -> Arrays:
        offset = offsets[0]
        for done, other in zip(before[1:], offsets[1:], strict=True):
            offset = jnp.where(k >= done, other, offset)
        return across(one, extras, taken(items, k + offset), k < counts)

    def turn(carry: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        k, sums = carry
        return k + _AT_ONCE, add_in_pairs([sums, *(terms(k + j) for j in range(_AT_ONCE))])

    start = jnp.int32(0), [*map(jnp.zeros_like, jax.eval_shape(terms, jnp.int32(0)))]
    return while_loop(lambda c: any_in_batch(c[0] < counts), turn, start, FromStart(additive=True))[
        1
    ]
