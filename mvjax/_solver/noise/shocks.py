"""Shocks: Poisson events that all particles of a replica share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from mvjax._compiler.runtime import FromStart, any_in_batch, while_loop
from mvjax._solver.noise.bits import Counter, Purpose, Stream, uniform, word
from mvjax._solver.noise.blocks import MOST_JUMPS_PER_STEP, TICKS, gaps
from mvjax._solver.noise.draws import draw
from mvjax._solver.noise.path import Instant, NoisePath
from mvjax._solver.noise.tree import on_cells

T = TypeVar("T")


class Shock(NamedTuple):
    """One event. If it is not `live` it must have no effect. `keep` is uniform, for thinning."""

    live: Array
    when: Instant
    mark: Array
    keep: Array


class _Cursor(NamedTuple):
    """A position at a substep's event number `slot`, or for 0 at the substep's start."""

    substep: Array
    slot: Array
    clock: Array  # In ticks, because an additive loop may carry no other floats than its sums.

    def is_before(self, instant: Instant) -> Array:
        within = False if instant.fraction is None else self.clock < word(instant.fraction * TICKS)
        return (self.substep < instant.substep) | ((self.substep == instant.substep) & within)


def fold_shocks(
    noise: NoisePath,
    source: Any,
    number: int,
    span: tuple[Instant, Instant],
    apply: Callable[[T, Shock], T],
    state: T,
) -> T:
    """Call `apply`, which must only add to the state, on each event of the source `number`."""
    noise, start, stop, in_step = on_cells(noise, source.rate, span)
    stream = noise.stream.split(Purpose.SHOCK, number)
    expected = lax.stop_gradient(source.rate * noise.noise_dt).astype(jnp.float32)
    # A rate that is out of range is reported by the caller. Here it must only not hang.
    expected = jnp.where((expected > 0) & (expected <= 2 * MOST_JUMPS_PER_STEP), expected, 0)

    def onward(at: _Cursor) -> _Cursor:
        bits, _ = stream.bits(Counter(word(0), at.slot), noise.substep(at.substep))
        stays = (clock := at.clock + gaps(bits, expected)) < TICKS
        return _Cursor(at.substep + ~stays, (at.slot + 1) * stays, jnp.where(stays, clock, 0))

    def following(at: _Cursor) -> _Cursor:
        def passes(at: _Cursor) -> Array:
            return at.is_before(stop) & ((at.slot == 0) | at.is_before(start))

        return lax.while_loop(passes, onward, onward(at))

    def take(carry: tuple[_Cursor, T]) -> tuple[_Cursor, T]:
        at, state = carry
        shock = _shock(noise, source, stream, at, at.is_before(stop))
        return following(at), apply(state, shock._replace(when=in_step(shock.when)))

    first = following(_Cursor(jnp.int32(start.substep), word(0), word(0)))
    how = FromStart(additive=True)
    return while_loop(lambda c: any_in_batch(c[0].is_before(stop)), take, (first, state), how)[1]


def _shock(noise: NoisePath, source: Any, stream: Stream, at: _Cursor, live: Array) -> Shock:
    name, substep = Counter(word(0), at.slot[None]), noise.substep(at.substep)
    mark = draw(source.marks, stream, Purpose.MARK, name, substep, noise.dtype)[..., 0]
    keep = uniform(stream.split(Purpose.CHOICE).bits(name, substep)[0][0], noise.dtype)
    return Shock(live, Instant(at.substep, at.clock.astype(noise.dtype) / TICKS), mark, keep)
