"""What the walls do to a step that a scheme has taken without them.

Between its ends, each coordinate is taken for a Brownian bridge. With an exponential number e, a
bridge of variance s² that moves by Δ has its lowest point (√(Δ² + 2 s² e) - Δ) / 2 below its start.
That tells whether it met a wall (Gobet, 2000), and how far it was pushed (Lépingle, 1995).
"""

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._base.autodiff import forbid_derivative, tree_stop_gradient
from mvjax._equation.measure import (
    HITS,
    WITHIN_STEP,
    Carried,
    Hits,
    Measure,
    each,
    hits_in,
    lift,
    weigh,
)
from mvjax._equation.model import Absorb, Bounce, Box, Frame, Model, ModelInfo, Reset, Side, kills
from mvjax._solver.step.cloud import Fault
from mvjax._solver.step.coupled_bridges import bridge_exponentials_at
from mvjax._solver.step.raw_step import RawStep
from mvjax._solver.step.state import State
from mvjax._solver.step.tracker import FullStep, Tracker

_NO_DERIVATIVE = (
    "A run with mv.Absorb or mv.Reset cannot be differentiated: a change in a parameter changes "
    "which particles hit the wall, and single paths miss that. Use mv.expectation with wrt=, or "
    "replace the wall by a steep jump rate, whose derivative observe= carries."
)
_NO_DERIVATIVE_OF_A_BOUNCE = (
    "A run with mv.Reflect(velocity=...) cannot be differentiated: a change in a parameter changes "
    "when a velocity is reversed, and single paths miss that. Use mv.expectation with wrt=, or "
    "replace the wall by a steep force."
)


class _Bridge(NamedTuple):
    """One particle's free move, with its standard deviation, and an e for each side's entries."""

    start: Array
    end: Array
    deviation: Array
    exponentials: list[Array]


class _Crossing(NamedTuple):
    """The first wall that a particle meets."""

    share: Array  # The share of the step until then. Infinite if it meets none.
    point: Array  # Where it does.
    landing: Array
    absorbs: Array
    wrong: Array


class WallTracker(Tracker):
    """Keeps the particles within the walls, and carries their `Hits` if a wall can stop one."""

    name: ClassVar[str] = HITS

    def is_needed(self, model: Model, info: ModelInfo, frame: Frame, previous: Carried) -> bool:
        return bool(info.walls)

    def start(self, step: RawStep, state: State) -> State:
        """Check the walls and the particles. One that starts on an absorbing wall is absorbed."""

        def check(mu: Measure, x: Array) -> list[Array]:
            box = step.dynamics.box(mu)
            return [test(x.ravel()) for test in (box.is_wrong, box.excludes, box.absorbs)]

        mu = step.measure(state.cloud, stepping=False)
        wrong, outside, on_wall = each(check, mu, tree_stop_gradient(state.x))
        hits = hits_in(state.carried) or Hits.none(state.x.shape[-1], state.x.dtype)
        state = state.flagged(Fault.WALLS, wrong).flagged(Fault.OUTSIDE, outside & ~hits.absorbed)
        if not step.dynamics.box().stopping:
            return state._replace(carried=state.carried.without([HITS]))
        new = on_wall & ~hits.absorbed
        time = jnp.where(new & (hits.number == 0), step.t, hits.time)
        return _with_hits(state, Hits(time, hits.number + new, hits.absorbed | new, hits.flux))

    def update(self, step: RawStep, before: State, after: State, full: FullStep | None) -> State:
        """In a look ahead, the whole step decides which particles hit a wall, and when.

        That would bias the law of the survivors, so with a `Survivor` the part decides by itself.
        """
        dynamics, hits = step.dynamics, hits_in(before.carried)
        stays = hits is not None and not step.info.has_survivor
        whole, whole_end = full() if full and stays else (step, None)
        model_box, measure = dynamics.box(), step.measure(before.cloud)
        sides = model_box.reflecting + model_box.stopping
        exponentials = bridge_exponentials_at(step, before.x, measure, sides)
        ends = before.x, after.x, whole_end
        settle = functools.partial(_settle, step, whole.h)
        x, reached, crossing = lift(settle, measure, *ends, exponentials)
        reached = reached if hits is None else jnp.where(hits.absorbed, before.x, reached)
        after = after._replace(carried=after.carried.with_per_particle(WITHIN_STEP, reached))
        if hits is None:
            return after._replace(x=x)
        share, hit, absorbed, wrong = crossing
        hit &= ~hits.absorbed
        after = after._replace(x=jnp.where(hits.absorbed, before.x, x))
        if any(isinstance(side.wall, Reset) and callable(side.wall.to) for side in sides):
            after = after.flagged(Fault.WALLS, wrong & hit)
        hits = Hits(
            time=jnp.minimum(hits.time, jnp.where(hit, step.t + share * whole.h, jnp.inf)),
            number=hits.number + hit,
            absorbed=hits.absorbed | absorbed,
            flux=hit / step.dt + jnp.maximum(1 - step.h / step.dt, 0) * hits.flux,
        )
        return _with_hits(after, hits)


def path_end(after: State) -> Array:
    """Where the step's path has ended, before any reset and before it was wrapped round."""
    return after.carried.per_particle.get(WITHIN_STEP, after.x)


def _with_hits(state: State, hits: Hits) -> State:
    return state._replace(carried=state.carried.with_per_particle(HITS, hits._asdict()))


def _settle(
    step: RawStep,
    whole_h: Array,
    mu: Measure,
    x: Array,
    free_end: Array,
    whole_end: Array | None,
    exponentials: list[Array],
) -> tuple[Array, Array, tuple[Array, ...] | None]:
    """Where one particle ends that would go from x to `free_end` if there were no walls.

    Its `path_end` comes second. If a wall can stop it, this also returns the share of the whole
    step before its first crossing, and whether it hit, was absorbed, and was reset to a point
    outside the walls.
    """
    dynamics, box, level = step.dynamics, step.dynamics.box(mu), jnp.zeros_like(x)
    if exponentials and (dynamics.has_diffusion or dynamics.has_common_noise):
        level = weigh(dynamics.diffusion_level(step.t, x, mu), step.noise_taming(step.t, x, mu))

    def reflected_bridge(end: Array, h: Array) -> _Bridge:
        end = functools.reduce(_bounced, box.bounces, end.ravel())
        free = _Bridge(x.ravel(), end, jnp.sqrt(h) * level.ravel(), exponentials)
        unused = exponentials[len(box.reflecting) :]
        return free._replace(end=_reflected(box, free), exponentials=unused)

    end = (path := reflected_bridge(free_end, step.h)).end
    if not box.stopping:
        return box.wrapped(end).reshape(x.shape), end.reshape(x.shape), None
    path = path if whole_end is None else reflected_bridge(whole_end, whole_h)
    crossing = _first_crossing(box, path)
    crossing = forbid_derivative(crossing, (end, crossing), _NO_DERIVATIVE)
    hit = crossing.share * whole_h <= step.h
    end = end if whole_end is None else _mirrored(box, end)
    reached, end = (jnp.where(hit, point, end) for point in (crossing.point, crossing.landing))
    if dynamics.integers is not None:  # It has stopped between its two ends.
        end = jnp.where(dynamics.integers, jnp.round(end), end)
    flags = hit, hit & crossing.absorbs, hit & crossing.wrong
    return box.wrapped(end).reshape(x.shape), reached.reshape(x.shape), (crossing.share, *flags)


def _reflected(box: Box, bridge: _Bridge) -> Array:
    end = bridge.end
    for side, e in zip(box.reflecting, bridge.exponentials, strict=False):
        move = side.inward * side.part(bridge.end - bridge.start)
        rise = (move + jnp.hypot(move, side.part(bridge.deviation) * jnp.sqrt(2 * e))) / 2
        # In a narrow box both sides push, and their pushes add up.
        pushed = jnp.maximum(rise - side.depth(bridge.end), 0)
        end = side.put(end, side.part(end) + side.inward * pushed)
    for side in box.reflecting:
        end = side.clipped(end)
    return end


def _bounced(x: Array, bounce: Bounce) -> Array:
    """x after a specular reflection: at each wall that it has passed, it is mirrored and turns."""
    position, velocity, low, high = x[bounce.position], x[bounce.velocity], bounce.low, bounce.high
    beyond, width = jnp.maximum(low - position, position - high), high - low
    crossings = jnp.floor(beyond / width)  # Of the whole box, after the first hit.
    is_even = crossings == 2 * jnp.floor(crossings / 2)
    depth = beyond - jnp.where(crossings > 0, crossings * width, 0)
    mirrored = jnp.clip(
        jnp.where((position < low) == is_even, low + depth, high - depth), low, high
    )
    x = x.at[bounce.position].set(jnp.where(beyond > 0, mirrored, position))
    x = x.at[bounce.velocity].set(jnp.where((beyond > 0) & is_even, -velocity, velocity))
    return forbid_derivative(x, x, _NO_DERIVATIVE_OF_A_BOUNCE)


def _first_crossing(box: Box, bridge: _Bridge) -> _Crossing:
    found = [
        _crossing(box, *pair, bridge)
        for pair in zip(box.stopping, bridge.exponentials, strict=True)
    ]
    first = found[0]
    for other in found[1:]:
        sooner = other.share < first.share
        first = _Crossing(*(jnp.where(sooner, b, a) for a, b in zip(first, other, strict=True)))
    return first


def _crossing(box: Box, side: Side, e: Array, bridge: _Bridge) -> _Crossing:
    """Whether a bridge meets one side.

    It does so when a line to its end, or to its mirror image, would.
    """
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
    point = box.short_of_stops(point)  # It may have passed a second wall, later in the step.
    wrong = False if absorbs or kills(side.wall) else box.resets_badly(side.wall, point)
    return _Crossing(
        share, point, box.landing(side.wall, point), jnp.array(absorbs), jnp.array(wrong)
    )


def _mirrored(box: Box, x: Array) -> Array:
    """x, mirrored to the inside of the walls.

    In a look ahead, one that has yet to hit is inside.
    """
    for side in box.stopping:
        outside = jnp.minimum(side.depth(x), 0)
        x = side.put(x, side.part(x) - 2 * side.inward * outside)
    return x
