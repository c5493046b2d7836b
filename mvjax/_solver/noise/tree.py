"""Noise for steps of any dyadic length, so that all of them lie on one path.

Halve the run's span again and again. The j-th piece at a *level* l is the *node* 2^l + j of a
binary tree, and a step is a node. One normal for each node shares its Brownian increment between
its halves (Lévy's construction). Jumps live on cells of one level, which goes by their rate alone.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mvjax._solver.noise.bits import Counter, word
from mvjax._solver.noise.brownian import BRIDGE_DEPTH, standard_normals
from mvjax._solver.noise.path import Instant, NoisePath

TICK_LEVEL = 62  # A place in the span is a whole number of this level's nodes.
FINEST_LEVEL = TICK_LEVEL - BRIDGE_DEPTH  # Of a step.
ROOT_LEVEL = 4  # Of the longest step. Its nodes' increments are independent draws.
BLOCK_LEVELS = 4  # The increments of a node's descendants so many levels down are found at once.


def node_at(level: Any, number: Counter) -> Counter:
    first = Counter.of(1).shifted_left(level)
    return Counter(first.high | number.high, first.low | number.low)


def block_increments(
    noise: NoisePath,
    level: Array,
    node: Counter,
    below: Array,
    shape: tuple[int, ...],
    common: bool,
) -> Array:
    """The Brownian increments of the nodes that lie `below` levels under one at this `level`.

    They are standardised, in the first rows of `(2^BLOCK_LEVELS, *shape, particles)`. Each costs
    one normal, and the way down to their ancestor costs one for each level.
    """

    def draw(node: Counter) -> Array:
        return standard_normals(noise, shape, node, common=common)

    def descend(k: Array, w: Array) -> Array:
        child = node.shifted_right(level - k - 1)
        sign = 1 - 2 * (child.low & 1).astype(w.dtype)
        return (w + sign * draw(child.shifted_right(1))) * 0.5**0.5

    def located(k: Array) -> tuple[Any, Array, Array]:
        """The depth of the k-th node under the block's own, its place there, and its leaves."""
        depth = sum((k >> up > 0).astype(k.dtype) for up in range(1, BLOCK_LEVELS + 1))
        return depth, k - (1 << depth), 1 << (below - depth)

    def halve(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """A node takes the row of its first leaf. It is read ahead, so that no row is copied."""
        (rows, w), (depth, place, leaves) = carry, located(k)
        z = draw(node.shifted_left(depth).plus(place))
        for row, half in (place * leaves, w + z), (place * leaves + leaves // 2, w - z):
            rows = lax.dynamic_update_index_in_dim(rows, half * 0.5**0.5, row, 0)
        _, place, leaves = located(k + 1)
        return rows, lax.dynamic_index_in_dim(rows, place * leaves, keepdims=False)

    # The roots take the names of the nodes above them, which need no normal.
    root = node.shifted_right(level - ROOT_LEVEL).minus(Counter.of(2**ROOT_LEVEL))
    w = lax.fori_loop(ROOT_LEVEL, level, descend, draw(root))
    rows = jnp.broadcast_to(w, (2**BLOCK_LEVELS, *w.shape))
    return lax.fori_loop(1, 1 << below, halve, (rows, w))[0]


def span_of(noise: NoisePath) -> Array:
    """The length of the run, from the noise of one of its steps."""
    assert noise.node is not None
    return noise.noise_dt * Counter.of(1).shifted_left(noise.node.level).to_float(noise.dtype)


def on_cells(
    noise: NoisePath, rate: Any, span: tuple[Instant, Instant]
) -> tuple[NoisePath, Instant, Instant, Callable[[Instant], Instant]]:
    """A step of the tree as a span of an even grid, whose cells last about 1 / `rate`.

    It also returns the way back, from an instant on that grid to one of the step. The noise of a
    fixed step is on its grid already.
    """
    if (node := noise.node) is None:
        return noise, *span, lambda when: when
    dtype, length = noise.dtype, span_of(noise)
    cells = jnp.nan_to_num(lax.stop_gradient(rate * length))
    level = jnp.ceil(jnp.log2(jnp.clip(cells, 1, 2**30))).astype(jnp.int32)

    def located(number: Counter) -> tuple[Array, Array]:
        """The cell in which a step begins, and 24 bits of its place there."""
        place = number.shifted_left(TICK_LEVEL - node.level).shifted_right(TICK_LEVEL - level - 24)
        return place.shifted_right(24).low, (place.low & 0xFFFFFF).astype(dtype) * 2.0**-24

    (cell, begin), (last, end) = located(node.number), located(node.number.plus(1))
    end += (last - cell).astype(dtype)
    start, stop = (begin * (1 - u) + end * u for u in (each.in_substeps(dtype) for each in span))
    first, final = jnp.floor(start), jnp.maximum(jnp.ceil(stop) - 1, jnp.floor(start))

    def in_step(when: Instant) -> Instant:
        share = (when.in_substeps(dtype) - begin) / jnp.where(end > begin, end - begin, 1)
        return Instant(0, jnp.clip(share, 0, 1))

    grid = dataclasses.replace(
        noise,
        origin=Counter(word(0), cell),
        noise_dt=length / word(1 << level).astype(dtype),
        node=None,
    )
    instants = (Instant(k.astype(jnp.int32), at - k) for k, at in [(first, start), (final, stop)])
    return grid, *instants, in_step  # type: ignore[return-value]
