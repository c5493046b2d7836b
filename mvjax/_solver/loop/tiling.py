"""Steps in native code: a system is cut into tiles, and each is stepped as a device's share is."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.trees import subsample_indices, take_last
from mvjax._compiler.native import TILES, in_tiles
from mvjax._equation.measure import Shard
from mvjax._solver.loop.problem import Problem
from mvjax._solver.noise import BLOCK
from mvjax._solver.step import State

# (one tile's problem, the replica, the tile's state, where its sampled particles lie) -> its state
Advance = Callable[[Problem, ArrayLike, State, Array | None], State]

_NUMBERS = 4096  # In a tile, whose few arrays then fit in the fastest caches.
_FEWEST = 256  # Particles in a tile, unless the system has fewer.
_PAIRS_AS_STEP = 8  # So many pairs take about as long as one particle's step.


def advance_in_tiles(problem: Problem, advance: Advance, state: State, steps: ArrayLike) -> State:
    """Advance every replica by so many `steps`. This raises `Unsupported` if it cannot."""
    layout, n = problem.layout, problem.layout.n
    tiled = dataclasses.replace(layout, tile=tile_length(problem), replica_batch=layout.replicas)
    shard, inner = tiled.shard, dataclasses.replace(problem, layout=tiled)
    partners = max(n / _PAIRS_AS_STEP, 1) if problem.info.measure.sums_over_pairs else 1
    work = jnp.float32(steps) * problem.clock.substeps * (n * math.prod(layout.shape) * partners)

    def system(replica: ArrayLike, state: State) -> State:
        samples = None if state.samples is None else _Samples(shard, state.samples.shape[-1])
        state = state._replace(samples=samples and samples.by_tile(state.samples))

        def tile(state: State) -> State:
            carried = state.carried.map(shard.filled, lambda a: a)
            state = state._replace(x=shard.filled(state.x), carried=carried)
            return advance(inner, replica, state, samples and samples.places())

        carried = state.carried.map(lambda a: shard.size, lambda a: 0)
        pieces = State._make([shard.size, 0, 0, carried, samples and samples.most])
        state = in_tiles(tile, state, jax.tree.leaves(pieces), shard.devices, work)
        return state._replace(samples=samples and samples.in_order(state.samples))

    return tiled.map(system, state, keeps_state=True)


def tile_length(problem: Problem) -> int:
    """How many particles a tile has. It must not depend on the cores, as sums round by it.

    A tile finds the jumps of each block that it touches, so with jumps the two should coincide.
    """
    n, most = problem.layout.n, BLOCK
    if problem.info.measure.sums_over_pairs:
        most = _FEWEST
    elif not any(source.has_own_events for source in problem.sources()):
        most = max(_NUMBERS // math.prod(problem.layout.shape) // _FEWEST, 1) * _FEWEST
    if n <= max(most // 2, _FEWEST):
        return n
    if n >= 8 * most:
        return most
    # A few tiles are made equal, and even in number, so that two threads finish together.
    return math.ceil(n / (2 * math.ceil(n / (2 * most))) / 64) * 64


class _Samples:
    """Deals the monitors' sampled particles out to the tiles, each of which has room for `most`."""

    def __init__(self, shard: Shard, count: int) -> None:
        self.is_whole = shard.devices == 1
        tile, place = np.divmod(subsample_indices(shard.n, count), shard.size)
        rank = np.arange(len(tile)) - np.searchsorted(tile, tile)
        self.most = int(rank.max()) + 1
        self._slots = (tile * self.most + rank).astype(np.int32)
        self._numbers, self._places = np.zeros((2, shard.devices * self.most), np.int32)
        self._numbers[self._slots], self._places[self._slots] = np.arange(len(tile)), place

    def by_tile(self, samples: Array | None) -> Array | None:
        return samples if self.is_whole else take_last(samples, self._numbers)

    def in_order(self, samples: Array | None) -> Array | None:
        return samples if self.is_whole else take_last(samples, self._slots)

    def places(self) -> Array:
        """Where this tile's sampled particles lie in it."""
        return lax.dynamic_slice_in_dim(self._places, lax.axis_index(TILES) * self.most, self.most)
