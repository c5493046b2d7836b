"""Apply a model's jumps to a cloud: all from the left point, or one after another."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.autodiff import tangent_only
from mvjax._base.checks import is_zero
from mvjax._base.trees import take_last
from mvjax._compiler.runtime import joint_sum, tracing_for_gpu
from mvjax._equation.measure import Measure, lift
from mvjax._solver.noise import (
    STEP_ROUNDS,
    Events,
    Instant,
    Purpose,
    fold_events,
    precounted_events,
    uniform,
)
from mvjax._solver.step.cloud import Cloud, Fault, flagged
from mvjax._solver.step.common_jumps import add_shocks, add_stable_and_common_jumps
from mvjax._solver.step.jump_increments import (
    JumpIncrement,
    Mark,
    drawn_mark,
    jump_increment,
    out_of_bounds,
)
from mvjax._solver.step.raw_step import Noise, RawStep

T = TypeVar("T")


def take(array: Array, events: Events) -> Array:
    """The entries of the events' particles."""
    return take_last(array, events.particle)


def put(array: Array, events: Events, values: Array) -> Array:
    """Overwrite the entries of the live events' particles, which must differ."""
    return array.at[..., events.particle].set(values, mode="drop", wrap_negative_indices=False)


def add(array: Array, events: Events, values: Array) -> Array:
    """Add to the entries of the live events' particles."""
    if tracing_for_gpu() and array.ndim > 1:  # Entry by entry, the values need no transposing.
        rows = [row[..., None] for row in jnp.indices(array.shape[:-1], sparse=True)]
        return array.at[*rows, events.particle].add(
            values, mode="drop", wrap_negative_indices=False
        )
    return array.at[..., events.particle].add(values, mode="drop", wrap_negative_indices=False)


def jump_increments(
    step: RawStep, events: Events, t: Array, x: Array, mu: Measure
) -> JumpIncrement:
    """The jump of each event's particle, which is at `x`, `([d,] E)`."""
    sources, stream, dtype = step.sources, step.noise.stream, step.noise.dtype
    marks = [drawn_mark(step, k, events) for k in sources]
    choice = stream.split(Purpose.CHOICE).bits(events.name, events.substep, STEP_ROUNDS)
    which, keep = (uniform(bits, dtype) for bits in choice)
    rates = jnp.cumsum(lax.stop_gradient(jnp.array(step.candidate_rates, dtype)))

    def one(
        mu: Measure, t: Array, x: Array, marks: list[Mark], which: Array, keep: Array
    ) -> JumpIncrement:
        jump, *others = (
            jump_increment(step, k, t, x, mu, z, keep) for k, z in zip(sources, marks, strict=True)
        )
        for k, other in enumerate(others, 1):
            chosen = (which * rates[-1] >= rates[k - 1]) & (rates[k] > rates[k - 1])
            jump = JumpIncrement(
                *(jnp.where(chosen, b, a) for a, b in zip(jump, other, strict=True))
            )
        return jump

    t = jnp.broadcast_to(t, events.live.shape)
    return lift(one, mu, t, x, marks, which, keep, index=events.particle, live=events.live)


def record_events(step: RawStep, cloud: Cloud, events: Events, jump: JumpIncrement) -> Cloud:
    """Add the events' log-likelihood to the score, and flag any rate that left its bounds."""
    if any(source.state_dependent for source in step.sources.values()):
        cloud = flagged(cloud, Fault.RATE_BOUND, jump.out_of_bounds & events.live)
    return _record_score(step, cloud, events, jump)


def _record_score(step: RawStep, cloud: Cloud, events: Events, jump: JumpIncrement) -> Cloud:
    if cloud.score is None:
        return cloud
    term = jump.score if step.guide else tangent_only(jump.score)
    return cloud._replace(score=add(cloud.score, events, term))


def fold(step: RawStep, apply: Callable[[T, Events], T], state: T, *, in_turn: bool) -> T:
    """`fold_events` over this step, at the model's total rate."""
    if not step.sources:
        return state
    step.in_turn.append(in_turn)
    may_sum = step.info.noise_depends_on_law and step.info.measure.calls != {"mean"}
    span = step.noise, _total_rate(step), step.start, step.stop
    return fold_events(*span, apply, state, in_turn=in_turn, may_sum=may_sum)


def _total_rate(step: RawStep) -> Any:
    return sum(step.candidate_rates) if step.sources else None


def add_jumps(step: RawStep, cloud: Cloud, t: Array, mu: Measure, *, at: Array | None) -> Cloud:
    """Add this step's jumps, each taken at `at`, or if that is None, where the last one ended."""
    depend_on_x = step.info.jumps_depend_on_x or not is_zero(step.dynamics.noise_growth)
    if at is None and not depend_on_x:  # Then a jump need not wait for the one before.
        at = cloud.x

    def apply(cloud: Cloud, events: Events) -> Cloud:
        jump = jump_increments(step, events, t, take(cloud.x if at is None else at, events), mu)
        return record_events(step, cloud.moved(add(cloud.x, events, jump.size)), events, jump)

    cloud = record_waiting(step, fold(step, apply, cloud, in_turn=at is None))
    return cloud.moved(add_stable_and_common_jumps(step, cloud.x, t, at, mu))


def with_jumps(
    step: RawStep, cloud: Cloud, mu: Measure, move: Callable[[Array, Array], Array]
) -> Cloud:
    """`move(x, jumps)`, which adds this step's `jumps`, all taken at x, to whatever else it does.

    Finding the jumps first lets the particles be updated in place. A state with an integer leaf
    takes them in turn, as two switches from one point would lead to a regime that does not exist.
    """
    nothing = jnp.zeros_like(cloud.x)
    if step.info.has_integers:
        jumps = add_jumps(step, cloud, step.t, mu, at=None)
        return jumps.moved(move(cloud.x, jumps.x - cloud.x))
    if step.noise.precounted is None:
        jumps = add_jumps(step, cloud.moved(nothing), step.t, mu, at=cloud.x)
        return jumps.moved(move(cloud.x, jumps.x))
    # With all events at hand, no array of jumps is needed, nor a second pass for the next mean.
    events, _ = precounted_events(step.noise, _total_rate(step), step.start, step.stop)
    jump = jump_increments(step, events, step.t, take(cloud.x, events), mu)
    sizes = jnp.where(events.live, jump.size, 0)
    zero, sizes = lax.optimization_barrier((jnp.zeros((), sizes.dtype), sizes))
    others = add_stable_and_common_jumps(step, nothing + zero, step.t, cloud.x, mu)
    jumped = add(moved := move(cloud.x, others), events, sizes)
    step.known_sums.note(jumped, joint_sum(moved, sizes))
    # `check_rates` has seen these rates already.
    return record_waiting(step, _record_score(step, cloud.moved(jumped), events, jump))


def jumps_either_side(
    step: RawStep, cloud: Cloud, mu: Measure, share: Array, seen: Array | None
) -> tuple[Cloud, Array]:
    """The unmoved cloud, and the sums of its jumps before and after a `share` of the step.

    Each jump is taken at x plus the share `seen` of the earlier ones.
    """

    def placed(sizes: Array, when: Instant, share: Array = share) -> Array:
        early = step.since_start(when) < step.h * share
        return jnp.stack([jnp.where(early, sizes, 0), jnp.where(early, 0, sizes)])

    def point(x: Array, seen: Array | None, sums: Array) -> Array:
        return x if seen is None else x + seen * (sums[0] + sums[1])

    def apply(sums: Cloud, events: Events) -> Cloud:
        x = point(*take_last((cloud.x, seen, sums.x), events.particle))
        jump = jump_increments(step, events, step.t, x, mu)
        sizes = placed(jump.size, events.when, take(share, events))
        return record_events(step, sums.moved(add(sums.x, events, sizes)), events, jump)

    nothing = jnp.zeros((2, *cloud.x.shape), cloud.x.dtype)
    sums = record_waiting(step, fold(step, apply, cloud.moved(nothing), in_turn=seen is not None))
    at = cloud.x if seen is None else partial(point, cloud.x, seen)
    return sums.moved(cloud.x), add_shocks(step, sums.x, step.t, at, mu, placed)


def check_rates(step: RawStep, cloud: Cloud) -> Cloud:
    """Flag a rate that is out of bounds for any particle, whether it jumps or not."""
    for source in step.dynamics.jumps.sources:
        if source.state_dependent:

            def chance(mu: Measure, x: Array, source: Any = source) -> Array:
                return source.acceptance(step.t, x, mu, None)

            chances = lift(chance, mu := step.measure(cloud), cloud.x)
            undefined = jnp.isnan(chances) & jnp.isfinite(mu.mean()).all()
            faults = jnp.where(out_of_bounds(chances), jnp.int32(Fault.RATE_BOUND), 0)
            faults = jnp.where((chances < 0) | undefined, jnp.int32(Fault.NEGATIVE_RATE), faults)
            # `flagged` would take a reduction for each fault, and so one more kernel on a GPU.
            cloud = cloud._replace(faults=cloud.faults | faults.max())
    return cloud


def record_waiting(step: RawStep, cloud: Cloud) -> Cloud:
    """Add to the score the log-likelihood of the time spent waiting for jumps at a constant rate.

    Every way to apply a step's jumps ends with this.
    """
    step.taken.add(Noise.JUMPS)
    rates = [s.rate for s in step.sources.values() if not s.thinned]
    if cloud.score is None or not rates:
        return cloud
    waiting = jnp.asarray(sum(rates) * step.h, cloud.x.dtype)
    return cloud._replace(score=cloud.score - tangent_only(waiting))
