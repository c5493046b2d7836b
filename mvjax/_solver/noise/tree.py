"""Noise for steps of any dyadic length, so that all of them lie on one path.

Halve the run's span again and again. The j-th piece at a *level* l is the *node* 2^l + j of a
binary tree, and a step is a node. One normal for each node shares its Brownian increment between
its halves (Lévy's construction). Jumps live on cells of one level, which goes by their rate alone.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mvjax._solver.noise.bits import Counter, word
from mvjax._solver.noise.brownian import BRIDGE_DEPTH
from mvjax._solver.noise.path import Instant, Node, NoisePath

TICK_LEVEL = 62  # A place in the span is a whole number of this level's nodes.
FINEST_LEVEL = TICK_LEVEL - BRIDGE_DEPTH  # Of a step.
BLOCK_LEVELS = 6  # A *block* is the descendants of a node at most so many levels down.


def node_at(level: Any, number: Counter) -> Counter:
    first = Counter.of(1).shifted_left(level)
    return Counter(first.high | number.high, first.low | number.low)


class Walk(NamedTuple):
    """A walk from left to right through the nodes of one level, at one normal for each.

    It goes as far as the end of their block. All increments are standardised.
    """

    level: Array  # That of the next node's lowest ancestor whose increment is known.
    known: Array  # That increment, `(*shape, particles)`.
    pending: Array  # The increment of the right half that was last passed, by height over the walk.

    @classmethod
    def from_root(cls, draw: Callable[[Counter], Array]) -> "Walk":
        """It may begin at any node. `draw` gives the normals of a name, and 0 names no node."""
        w = draw(Counter.of(0))
        return cls(jnp.int32(0), w, jnp.zeros((BLOCK_LEVELS + 1, *w.shape), w.dtype))

    def through(self, node: Node, draw: Callable[[Counter], Array]) -> tuple[Array, "Walk"]:
        """The increment of the next node, and the walk beyond it."""

        def halve(level: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (w, pending), height = carry, node.level - level - 1
            half = node.number.shifted_right(height)
            z = draw(node_at(level, half.shifted_right(1)))
            row, sign = jnp.minimum(height, BLOCK_LEVELS), 1 - 2 * (half.low & 1).astype(w.dtype)
            pending = lax.dynamic_update_index_in_dim(pending, (w - z) * 0.5**0.5, row, 0)
            return (w + sign * z) * 0.5**0.5, pending

        start = lax.stop_gradient((self.known, self.pending))
        w, pending = lax.fori_loop(self.level, node.level, halve, start)
        height = node.number.plus(1).trailing_zeros(BLOCK_LEVELS)
        known = lax.dynamic_index_in_dim(pending, height, keepdims=False)
        return w, Walk(node.level - height, known, pending)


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
