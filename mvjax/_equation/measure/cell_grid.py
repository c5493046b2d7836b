"""Find the particles near a point, in a grid of cells that has no limit on how many one holds.

The particles are sorted by cell, so those of a strip of cells along the last axis are contiguous.
Every axis wraps round: an open one folds far space onto near, which adds candidates and drops none.
"""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.trees import take_last
from mvjax._compiler.rewrites import Arrays, Operands, Term, order
from mvjax._compiler.runtime import any_in_batch, integer_cumsum, no_fuse
from mvjax._equation.measure.streaming import streamed_sum
from mvjax._equation.measure.tiles import TILE, Runs, Tiles, tile_sums

_FINE = 4  # Along the last axis a radius has so many cells, which trims the runs' ends.


class _CellGrid(NamedTuple):
    """For each axis: a cell's width, and the number of cells before it wraps round."""

    widths: list[Array]
    counts: list[Array]
    size: int  # The most cells.
    strips: int  # The most rows of them along the last axis.

    @classmethod
    def of(cls, points: Array, radius: Array, period: Array) -> "_CellGrid":
        size, finite = min(max(2 * points.shape[1], 64), 2**29), jnp.isfinite(points)
        low, high = (jnp.where(finite, a, -jnp.inf).max(axis=1) for a in (-points, points))
        # Rounding may move a point across a cell's edge, so the cells are wider by that much.
        rounding = 4 * jnp.finfo(points.dtype).eps * jnp.maximum(jnp.maximum(low, high), period)
        reach = radius * (1 + 1e-5) + jnp.where(period, rounding, jnp.minimum(rounding, 3 * radius))
        width = reach / np.array([1] * (len(points) - 1) + [_FINE], points.dtype)
        needed = jnp.where(period, jnp.floor(period / width), (high + low) / width + 4 * _FINE)
        needed = jnp.clip(jnp.nan_to_num(needed), 1, 2.0**24)
        counts = jnp.floor(jnp.minimum(needed, _most_for_each(needed, size)))
        strips = 1 if len(points) == 1 else max(size // 16, 16)
        if len(points) > 1:
            counts = counts.at[:-1].min(jnp.floor(_most_for_each(counts[:-1], strips)))
        # A period that needs more cells is folded a whole number of times.
        folds = jnp.ceil(needed / counts)
        counts = jnp.where(period, jnp.floor(needed / folds), counts)
        width = jnp.where(period, period / (counts * folds), width)
        return cls([*width], [*counts.astype(jnp.int32)], size, strips)

    def keys_of(self, points: Array) -> Array:
        """The cell of each of `(d, N)` points.

        NaN gets none, so that a blow-up does not fill one.
        """

        def along(x: Array, width: Array, count: Array) -> Array:
            cell = jnp.clip(jnp.nan_to_num(jnp.floor(x / width)), -(2.0**30), 2.0**30)
            return cell.astype(jnp.int32) % count

        key = self._key([*map(along, points, self.widths, self.counts)])
        is_finite = functools.reduce(jnp.logical_and, map(jnp.isfinite, points))
        return no_fuse(lambda: jnp.where(is_finite, key, self.size))

    def runs(self, starts: Array, first: Array, last: Array) -> Runs:
        """The ranges of sorted particles near the cells from `first` to `last` of a strip."""
        *strip, cell = self._cell(first)
        around = self.counts[-1]
        span = jnp.minimum(last - first + 2 * _FINE + 1, around)
        low = jnp.where(span < around, _wrapped(cell - _FINE, around), 0)
        pieces = (low, jnp.minimum(low + span, around)), (0 * low, (low + span - around).clip(0))
        found = []
        for shifts in itertools.product(range(3), repeat=len(strip)):
            axes = list(zip(strip, shifts, self.counts, strict=False))
            beside = [_wrapped(c + shift - 1, count) for c, shift, count in axes]
            is_new = math.prod(shift < count for _, shift, count in axes) * (first < self.size)
            for piece in pieces:
                begin, end = (no_fuse(take_last, starts, self._key([*beside, k])) for k in piece)
                found.append((begin, (end - begin) * is_new))
        return found

    def _key(self, cell: list[Array]) -> Array:
        key = cell[0]
        for place, count in zip(cell[1:], self.counts[1:], strict=True):
            key = key * count + place
        return key

    def _cell(self, key: Array) -> list[Array]:
        cell: list[Array] = []
        for count in self.counts[:0:-1]:
            key, place = jnp.divmod(key, count)
            cell.insert(0, place)
        return [key, *cell]


def _most_for_each(needed: Array, size: int) -> Array:
    """The cap on each axis's cells at which their product is `size`. Short axes stay below it."""
    dim = len(needed)
    subsets = [s for k in range(dim) for s in itertools.combinations(needed, k)]
    caps = [jnp.asarray(size / math.prod(s), needed.dtype) ** (1 / (dim - len(s))) for s in subsets]
    return jnp.maximum(0.999 * jnp.stack(caps).max(), 1)


def _wrapped(cell: Array, count: Array) -> Array:
    return jnp.where(cell < 0, cell + count, jnp.where(cell >= count, cell - count, cell))


def _order_of(keys: Array) -> Array:
    """`argsort` of cell numbers.

    Read as float32 they keep their order, and that sort is fastest.
    """
    return order(lax.bitcast_convert_type(keys + 2**23, jnp.float32))


@dataclasses.dataclass(frozen=True)
class InCells:
    """A `PartnerSearch` by cells. `shared` is the positions and periods, `own` a point and a
    radius.

    It also sums over some particles beyond the radius, whose terms must be 0.
    """

    def alone(self, term: Term, operands: Operands) -> Arrays:
        return streamed_sum(lambda item: term(operands.extras, item), operands.items)

    def together(self, term: Term, operands: Operands) -> Arrays:
        items, (points, period), (queries, radius), extras = operands
        grid = _CellGrid.of(points, radius.max(), period)
        keys = grid.keys_of(points)
        turn = _order_of(keys)
        items = [no_fuse(lambda a=a: take_last(a, turn)) for a in items]
        starts = integer_cumsum(jnp.zeros(grid.size + 2, jnp.int32).at[keys + 1].add(1))

        asked = grid.keys_of(queries)
        # Mostly the queries are the particles themselves, which are sorted already.
        if asked.shape == keys.shape:
            same = ~any_in_batch(asked != keys)
            turn = lax.cond(same, lambda: turn, lambda: _order_of(asked))
        else:
            turn = _order_of(asked)
        size = TILE if TILE * len(asked) > len(keys) else 1
        strips = jnp.where(asked < grid.size, asked // grid.counts[-1], grid.strips)
        tiles = Tiles.of(turn, strips, grid.strips + 1, size)
        first, last = (no_fuse(lambda k=k: take_last(asked, tiles.members[k])) for k in (0, -1))
        return tile_sums(term, items, extras, tiles, grid.runs(starts, first, last))
