"""Steps in native code: a system is cut into tiles, and each is stepped as a device's share is."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.trees import scattered_indices, take_last
from mvjax._compiler.native import TILES, WHOLE, Cut, Unsupported, in_tiles, natively
from mvjax._equation.measure import Shard
from mvjax._solver.loop.layout import Layout
from mvjax._solver.loop.problem import Problem, Tile
from mvjax._solver.noise import BLOCK
from mvjax._solver.step import State

_NUMBERS = 4096  # In a tile, whose few arrays then fit in the fastest caches.
_FEWEST = 256  # Particles in a tile, unless the system has fewer.
_PAIRS_AS_STEP = 8  # So many pairs take about as long as one particle's step.


class ByParticle(NamedTuple):
    """Marks a tile's result as having an entry for each particle, along its last axis."""

    values: Array


def run_in_tiles(
    problem: Problem, f: Callable[..., PyTree], state: State | None, steps: ArrayLike
) -> PyTree:
    """`f` of each replica's state, where it takes about so many `steps`.

    `f` gets one tile's problem and state. Whatever it returns besides a `State` or a `ByParticle`
    must be the same in all tiles. This raises `Unsupported` if the native compiler does.
    """
    layout, n = problem.layout, problem.layout.n
    tiled = Layout(n, layout.shape, layout.dtype, tile=tile_length(problem))
    shard, particles = tiled.shard, Cut(tiled.shard.size, n)
    samples = None if not state or state.samples is None else _Samples(shard, state.samples)
    partners = max(n / _PAIRS_AS_STEP, 1) if problem.info.measure.sums_over_pairs else 1
    work, steps = n * math.prod(layout.shape) * partners, steps * problem.clock.substeps

    def cut(part: PyTree) -> PyTree:
        if not isinstance(part, State):
            return particles if isinstance(part, ByParticle) else WHOLE
        carried = part.carried.map(lambda a: particles, lambda a: WHOLE)
        return State._make([particles, WHOLE, WHOLE, carried, samples and samples.cut])

    def in_order(part: PyTree) -> PyTree:
        if isinstance(part, State) and samples:
            return part._replace(samples=samples.in_order(part.samples))
        return part

    def filled(state: State) -> State:
        carried = state.carried.map(shard.filled, lambda a: a)
        return state._replace(x=shard.filled(state.x), carried=carried)

    def system(replica: ArrayLike, state: State | None) -> PyTree:
        def tile(state: State | None) -> PyTree:
            own = Tile(replica, samples.places() if samples else None)
            return f(dataclasses.replace(problem, layout=tiled, tile=own), state and filled(state))

        if state and samples:
            state = state._replace(samples=samples.by_tile(state.samples))
        found = in_tiles(tile, state, partial(_each_part, cut), shard.devices, steps, work)
        return _each_part(in_order, found)

    if not layout.leading:
        return system(0, state)
    return jax.vmap(system)(jnp.arange(layout.leading[0]), state)


def map_state(
    problem: Problem,
    f: Callable[..., State],
    state: State | None,
    steps: ArrayLike = 1,
    on_failure: Callable[[Unsupported], None] = lambda error: None,
) -> State:
    """`f(problem, replica, state)` on all parts of all replicas: in tiles, or else by XLA."""

    def everywhere(problem: Problem, state: State | None) -> State:
        return problem.map(partial(f, problem), state, keeps_state=True)

    if problem.may_be_tiled:
        try:
            return run_in_tiles(problem, everywhere, state, steps)
        except Unsupported as error:
            on_failure(error)
    return everywhere(problem, state)


def _each_part(f: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    return jax.tree.map(f, tree, is_leaf=lambda part: isinstance(part, State | ByParticle))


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

    def __init__(self, shard: Shard, samples: Array) -> None:
        self.is_whole = shard.devices == 1
        tile, place = np.divmod(scattered_indices(shard.n, samples.shape[-1]), shard.size)
        rank = np.arange(len(tile)) - np.searchsorted(tile, tile)
        self.most = int(rank.max()) + 1
        self.cut = WHOLE if self.is_whole else Cut(self.most, shard.devices * self.most)
        self._slots = (tile * self.most + rank).astype(np.int32)
        self._numbers, self._places = np.zeros((2, shard.devices * self.most), np.int32)
        self._numbers[self._slots], self._places[self._slots] = np.arange(len(tile)), place

    def by_tile(self, samples: Array | None) -> Array | None:
        return samples if self.is_whole else natively(lambda: take_last(samples, self._numbers))

    def in_order(self, samples: Array | None) -> Array | None:
        return samples if self.is_whole else natively(lambda: take_last(samples, self._slots))

    def places(self) -> Array | None:
        """Where this tile's sampled particles lie in it, unless it is the only tile."""
        if self.is_whole:
            return None
        return lax.dynamic_slice_in_dim(self._places, lax.axis_index(TILES) * self.most, self.most)
