"""Sums for queries that lie close together and share candidates, as in cluster-pair lists.

Each candidate is fetched once for a whole tile of queries, and the rest is vector arithmetic. A
tile's list is cut into work items of one size, so a crowded place costs the others nothing.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.numerics import pairwise_sum
from mvjax._base.trees import take_last
from mvjax._compiler.rewrites import Arrays, Term, one_of, vmap_last
from mvjax._compiler.runtime import (
    FromStart,
    any_in_batch,
    integer_cumsum,
    no_fuse,
    tracing_for_gpu,
    while_loop,
)

TILE = 8
_WORK_ITEM = 32  # Candidates.
_AT_ONCE = 512  # Work items at once, whose terms then fit in a CPU's cache.
_AT_ONCE_ELSEWHERE = 2**16

# For each tile, where a range of its candidates begins, and how many follow.
Runs = list[tuple[Array, Array]]


class Tiles(NamedTuple):
    members: Array  # `(size, tiles)`. A tile that is not full repeats its last query.
    is_used: Array
    tile_index: Array  # Each query's index in the flattened `members`.

    @classmethod
    def of(cls, turn: Array, strips: Array, most_strips: int, size: int) -> "Tiles":
        """Group queries that follow one another in the order `turn` and lie in the same strip."""
        n, strips = len(turn), take_last(strips, turn)
        count, place = min(n // size + most_strips, n), lax.iota(jnp.int32, n)
        sizes = jnp.zeros(most_strips, jnp.int32).at[strips].add(1, mode="clip")
        tiles = -(-sizes // size)
        shifts = size * (integer_cumsum(tiles) - tiles) - (integer_cumsum(sizes) - sizes)
        tile, rank = jnp.divmod(place + take_last(no_fuse(lambda: shifts), strips), size)
        indices = no_fuse(lambda: rank * count + tile)
        rows = jnp.full(size * count, -1, jnp.int32).at[indices].set(place).reshape(size, count)
        members = take_last(turn, jnp.stack([*itertools.accumulate(rows, jnp.maximum)]))
        return cls(
            no_fuse(lambda: members), rows[0] >= 0, jnp.zeros_like(turn).at[turn].set(indices)
        )


def tile_sums(term: Term, items: Arrays, extras: Arrays, tiles: Tiles, runs: Runs) -> Arrays:
    """Each query's sums over its tile's `runs` of `items`."""
    (size, count), work = tiles.members.shape, _WorkItems.of(runs, tiles.is_used)
    queries = [
        no_fuse(lambda a=a: jnp.moveaxis(take_last(a, tiles.members), -1, 0)) for a in extras
    ]
    rows = [*map(_by_coordinate, items)]
    shapes = jax.eval_shape(term, one_of(extras), one_of(items))
    batch = min(_AT_ONCE_ELSEWHERE if tracing_for_gpu() else _AT_ONCE * TILE // size, 4 * count)

    def turn(carry: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        first, sums = carry
        tile, index, live = work.listed(first + lax.iota(jnp.int32, batch))
        own = [_fetched(a, tile) for a in queries]
        candidates = jax.tree.map(lambda row: no_fuse(take_last, row, index), rows)

        def added(total: Array, entries: Arrays) -> Array:
            found = jnp.stack(entries).reshape(*total.shape[1:], batch)
            return total.at[tile].add(jnp.moveaxis(found, -1, 0), mode="clip")

        return first + batch, [*map(added, sums, _block(term, size, own, candidates, live))]

    def more(carry: tuple[Array, Arrays]) -> Array:
        return any_in_batch(carry[0] < work.ends[-1])

    zeros = [jnp.zeros((count, *like.shape, size), like.dtype) for like in shapes]
    _, sums = while_loop(more, turn, (jnp.int32(0), zeros), FromStart(additive=True))
    return [
        take_last(lax.collapse(jnp.moveaxis(s, 0, -1), s.ndim - 2), tiles.tile_index) for s in sums
    ]


class _WorkItems(NamedTuple):
    """Each tile's runs of candidates, joined into one list and cut into work items.

    A tile's row of `table` has its first work item, and two numbers for each run: where the run
    ends in the list, and the offset from there to the sorted particles.
    """

    ends: Array  # Where each tile's work items end.
    table: Array

    @classmethod
    def of(cls, runs: Runs, is_used: Array) -> "_WorkItems":
        """The work items of the tiles that are used."""
        stops = [*itertools.accumulate(length for _, length in runs)]
        offsets = [begin + length - stop for (begin, length), stop in zip(runs, stops, strict=True)]
        # A tile without candidates has a work item too, so that a batch has no more tiles than
        # items.
        counts = no_fuse(lambda: jnp.maximum(-(-stops[-1] // _WORK_ITEM), 1) * is_used)
        ends = integer_cumsum(counts)
        return cls(ends, no_fuse(lambda: jnp.stack([ends - counts, *stops, *offsets], axis=-1)))

    def listed(self, work: Array) -> tuple[Array, Array, Array]:
        """For consecutive work items: their tiles, `(_WORK_ITEM, items)` candidates, and which
        count.
        """
        tile = self._tiles_of(work)
        first, *rest = _fetched(self.table, tile)
        stops, offsets = rest[: len(rest) // 2], rest[len(rest) // 2 :]
        k = _WORK_ITEM * (work - first) + lax.broadcasted_iota(
            jnp.int32, (_WORK_ITEM, len(work)), 0
        )
        offset = offsets[0]
        for stop, other in zip(stops, offsets[1:], strict=False):
            offset = jnp.where(k >= stop, other, offset)
        return tile, no_fuse(lambda: k + offset), k < stops[-1]

    def _tiles_of(self, work: Array) -> Array:
        method = "compare_all" if tracing_for_gpu() else "scan"
        first = jnp.searchsorted(self.ends, work[0], side="right", method=method)
        later = take_last(self.ends, first + lax.iota(jnp.int32, len(work))) - work[0]
        begins = jnp.zeros_like(work).at[later].add(1, mode="drop", wrap_negative_indices=False)
        return jnp.minimum(first + integer_cumsum(begins), len(self.ends) - 1)


def _fetched(rows: Array, tile: Array) -> Array:
    """These tiles' rows, with the tiles along the last axis. Flattening makes XLA store them so."""
    flat = no_fuse(lambda: jnp.moveaxis(jnp.take(rows, tile, axis=0, mode="clip"), 0, -1).ravel())
    return flat.reshape(*rows.shape[1:], len(tile))


def _by_coordinate(a: Array) -> Any:
    """A list of an array's rows.

    They are split before the loop, which would copy them each time.
    """
    return a if a.ndim == 1 else [no_fuse(lambda row=row: row) for row in a]


def _block(term: Term, size: int, own: Arrays, candidates: Any, live: Array) -> list[Arrays]:
    """For each entry of each term, `(size, items)` sums. `own` is `(..., size, items)`."""

    def pair(own: Arrays, item: Any, live: Array) -> list[Arrays]:
        values = term(own, [*map(jnp.array, item)])
        return [[jnp.where(live, entry, 0) for entry in value.ravel()] for value in values]

    def member(own: Arrays) -> list[Arrays]:
        return jax.vmap(lambda *one: vmap_last(pair, own, *one))(candidates, live)

    return jax.tree.map(_summed, jax.vmap(member, -2, axis_size=size)(own))


def _summed(terms: Array) -> Array:
    if tracing_for_gpu():
        return terms.sum(axis=1)
    stored = no_fuse(lambda: terms)
    return no_fuse(lambda: pairwise_sum([stored[:, k] for k in range(_WORK_ITEM)]))
