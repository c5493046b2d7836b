"""What the walls do to a step that a scheme has taken without them.

Between its ends, each coordinate is taken for a Brownian bridge. With an exponential number e, a
bridge of variance s² that moves by Δ has its lowest point (√(Δ² + 2 s² e) - Δ) / 2 below its start.
That tells whether it met a wall (Gobet, 2000), and how far it was pushed (Lépingle, 1995).
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._base.platforms import apart
from mvjax._base.tangents import forbid_derivative
from mvjax._measure.ensemble import weigh
from mvjax._measure.hits import Hits
from mvjax._measure.lifting import lift
from mvjax._measure.measure import Measure
from mvjax._model.box import Box, Side
from mvjax._model.walls import Absorb, Reset
from mvjax._schemes.cloud import Cloud, Fault, flagged
from mvjax._schemes.nesting import depths_at
from mvjax._schemes.raw_step import RawStep

_NO_DERIVATIVE = (
    "A run with mv.Absorb or mv.Reset cannot be differentiated: a change in a parameter changes "
    "which particles hit the wall, and single paths miss that. Take central differences with one "
    "key, or replace the wall by a steep jump rate, whose derivative observe= carries."
)


class _Bridge(NamedTuple):
    """One particle's free move, with its standard deviation, and an e for each side's entries."""

    start: Array
    end: Array
    deviation: Array
    depths: list[Array]


class _Crossing(NamedTuple):
    """The first wall that a particle meets."""

    share: Array  # Of the step, until then. Infinite if it meets none.
    landing: Array
    absorbs: Array
    wrong: Array


def within_walls(
    step: RawStep, before: Cloud, free: Cloud, whole: tuple[RawStep, Array] | None
) -> Cloud:
    """The cloud after a step that would have ended at `free`.

    If this only looks ahead into a step, `whole` is that step and where it ends. It says who hits a
    wall and when, so that what is saved agrees with what follows.
    """
    dynamics, hits, (full, ahead) = step.dynamics, before.hits, whole or (step, None)
    model_box = dynamics.box()
    sides = model_box.reflecting + model_box.stopping
    depths = depths_at(step, before.x, measure := step.measure(before), sides)

    def settle(mu: Measure, x: Array, y: Array, ahead: Any, depths: Any, share: Any) -> tuple:
        box, level = dynamics.box(mu), jnp.zeros_like(x)
        if sides and (dynamics.has_diffusion or dynamics.has_common_noise):
            level = weigh(dynamics.diffusion_level(step.t, x, mu), step.calm(step.t, x, mu))

        def bridge(end: Array, h: Array) -> _Bridge:
            free = _Bridge(x.ravel(), end.ravel(), jnp.sqrt(h) * level.ravel(), depths)
            return free._replace(end=_reflected(box, free), depths=depths[len(box.reflecting) :])

        end = (path := bridge(y, step.h)).end
        if not box.stopping:
            return box.wrapped(end).reshape(x.shape), None
        crossing = _first_crossing(box, path if ahead is None else bridge(ahead, full.h))
        crossing = forbid_derivative(crossing, (end, crossing), _NO_DERIVATIVE)
        hit = (crossing.share if share is None else share) * full.h <= step.h
        end = jnp.where(hit, crossing.landing, end if ahead is None else _mirrored(box, end))
        flags = hit, hit & crossing.absorbs, hit & crossing.wrong
        return box.wrapped(end).reshape(x.shape), (crossing.share, *flags)

    ends = before.x, apart(lambda: free.x), ahead
    settled = partial(lift, settle, measure, *ends, depths)
    x, met = settled(None)
    if hits is None:
        return free.moved(x)
    share = apart(lambda: met[0])  # Else each thing that follows from it would find it again.
    x, (_, hit, absorbed, wrong) = settled(share)
    hit &= ~hits.absorbed
    after = Hits(
        time=jnp.minimum(hits.time, jnp.where(hit, step.t + share * full.h, jnp.inf)),
        number=hits.number + hit,
        absorbed=hits.absorbed | absorbed,
        flux=hit / step.dt + jnp.maximum(1 - step.h / step.dt, 0) * hits.flux,
    )
    cloud = free.moved(jnp.where(hits.absorbed, before.x, x))._replace(hits=after)
    is_computed = any(isinstance(s.wall, Reset) and callable(s.wall.to) for s in sides)
    return flagged(cloud, Fault.WALLS, wrong & hit) if is_computed else cloud


def _reflected(box: Box, bridge: _Bridge) -> Array:
    end = bridge.end
    for side, e in zip(box.reflecting, bridge.depths, strict=False):
        move = side.inward * side.part(bridge.end - bridge.start)
        rise = (move + jnp.hypot(move, side.part(bridge.deviation) * jnp.sqrt(2 * e))) / 2
        # In a narrow box both sides push, and their pushes add up.
        pushed = jnp.maximum(rise - side.depth(bridge.end), 0)
        end = side.put(end, side.part(end) + side.inward * pushed)
    for side in box.reflecting:
        end = side.put(end, jnp.where(side.depth(end) < 0, side.level, side.part(end)))
    return end


def _first_crossing(box: Box, bridge: _Bridge) -> _Crossing:
    found = [
        _crossing(box, *pair, bridge) for pair in zip(box.stopping, bridge.depths, strict=True)
    ]
    first = found[0]
    for other in found[1:]:
        sooner = other.share < first.share
        first = _Crossing(*(jnp.where(sooner, b, a) for a, b in zip(first, other, strict=True)))
    return first


def _crossing(box: Box, side: Side, e: Array, bridge: _Bridge) -> _Crossing:
    """The time is that at which a straight line to the end, or to its mirror image, meets it."""
    before, after = side.depth(bridge.start), side.depth(bridge.end)
    per = 1 / side.part(bridge.deviation)
    crosses = (after <= 0) | (2 * (before * per) * (after * per) < e)
    shares = jnp.where(before > 0, before / (before + jnp.abs(after)), 0)
    shares = jnp.where(crosses, shares, jnp.inf)
    share, point, absorbs = shares.min(), bridge.end, isinstance(side.wall, Absorb)
    if absorbs:  # The other coordinates stop too.
        point = bridge.start + jnp.minimum(share, 1) * (bridge.end - bridge.start)
    is_first = len(shares) == 1 or shares == share
    point = side.put(point, jnp.where(is_first, side.level, side.part(point)))
    for other in box.stopping:  # It may have passed a second wall, later in the step.
        point = other.put(point, jnp.where(other.depth(point) < 0, other.level, other.part(point)))
    wrong = False if absorbs else box.resets_badly(side.wall, point)
    return _Crossing(share, box.landing(side.wall, point), jnp.array(absorbs), jnp.array(wrong))


def _mirrored(box: Box, x: Array) -> Array:
    """A particle that has not hit a wall yet is inside it."""
    for side in box.stopping:
        outside = jnp.minimum(side.depth(x), 0)
        x = side.put(x, side.part(x) - 2 * side.inward * outside)
    return x
