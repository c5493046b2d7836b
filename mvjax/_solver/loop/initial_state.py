"""The state at t0, with the checks that need its particles or numbers that `jit` hides."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.autodiff import is_differentiated, tree_stop_gradient
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import filter_jit, platform_dispatch
from mvjax._compiler.usercode import TraceKey
from mvjax._equation.laws import is_law, is_out_of_range
from mvjax._equation.measure import Carried, CellList, Measure, is_too_wide
from mvjax._equation.model import Sample, convolution_methods
from mvjax._solver.loop.problem import Problem
from mvjax._solver.loop.tiling import map_state
from mvjax._solver.monitors import SAMPLED_PARTICLES, new_sample_buffer
from mvjax._solver.noise import MOST_JUMPS_PER_STEP, Counter, Instant, draw_start
from mvjax._solver.step import Fault, RawStep, State, past_tracker_of

_FAR = np.array([1e4, 1e6])  # Two large marks, in scales of a stable law.


@filter_jit
def initial_state(
    problem: Problem,
    x0: PyTree,
    x0_key: TraceKey,
    t0: float,
    at: Instant,
    carried: Carried,
    has_samples: bool,
) -> State:
    """Start from `([R,] N[, d])` particles and what they have `carried`, or draw from a law.

    `t0` lies `at` this instant of its step. A law is traced anew whenever its `x0_key` changes.
    """
    build = platform_dispatch(_build) if problem.may_be_tiled else _build
    return build(problem, x0, t0, at, carried, has_samples)


def _build(
    problem: Problem, x0: PyTree, t0: float, at: Instant, carried: Carried, has_samples: bool
) -> State:
    layout = problem.layout

    def start(problem: Problem, replica: ArrayLike, state: State | None) -> State:
        return first_state(problem, replica, x0, t0, at, state)

    def with_samples(replica: ArrayLike, state: State) -> State:
        count = -(-SAMPLED_PARTICLES // ((layout.replicas or 1) * layout.shard.devices))
        return state._replace(samples=problem.briefly(lambda: new_sample_buffer(state.x, count)))

    carried = carried.only([tracker.name for tracker in problem.trackers])
    state = map_state(problem, start, None if is_law(x0) else layout.state_of(x0, carried))
    return layout.map(with_samples, state, keeps_state=True) if has_samples else state


def first_state(
    problem: Problem,
    replica: ArrayLike,
    x0: PyTree,
    t0: Any,
    at: Instant = Instant(),  # noqa: B008 (a tuple)
    state: State | None = None,
) -> State:
    """One replica's checked state on one device. Without a `state`, it is drawn from the law x0."""
    if state is None:
        noise = problem.noise(replica, Counter.of(0))
        state = State.fresh(noise.shard.filled(draw_start(x0, noise)), ())
    step = tree_stop_gradient(problem).empty_step(replica, t0, state.carried)
    state = _checked(step, state._replace(faults=_parameter_faults(problem, x0)))
    for tracker in problem.trackers:
        state = tracker.start(problem.empty_step(replica, t0, state.carried, at), state)
    return state._replace(faults=problem.layout.shard.max(state.faults))


def on_new_clock(problem: Problem, state: State) -> State:
    """A state that has come this far by other steps, with its past on the problem's grid."""
    return _regridded(problem, state) if past_tracker_of(problem.trackers) else state


@filter_jit
def _regridded(problem: Problem, state: State) -> State:
    tracker, epoch = past_tracker_of(problem.trackers), problem.clock.epoch

    def start(replica: ArrayLike, state: State) -> State:
        assert tracker is not None
        step = problem.empty_step(replica, 0.0 if epoch is None else epoch, state.carried)
        return tracker.start(step, state)

    return problem.map(start, state, keeps_state=True)


def _parameter_faults(problem: Problem, x0: PyTree) -> Array:
    """The constructors' checks again, for parameters that were hidden from them by `jit`."""
    faults = Fault.PARAMETER.where(is_out_of_range(x0))
    total = 0.0
    for source in problem.sources():
        rate = source.rate
        total += rate
        faults |= Fault.PARAMETER.where(source.out_of_range)
        if source.has_own_events:
            faults |= Fault.ZERO_RATE.where((rate == 0) & is_differentiated(rate))
    if problem.info.measure.uses(CellList):
        model = tree_stop_gradient(problem.model)
        for method, _ in convolution_methods(model, problem.layout.frame):
            faults |= Fault.RADIUS.where(isinstance(method, CellList) and is_too_wide(method))
    is_bearable = jnp.less_equal(total * problem.clock.dt, MOST_JUMPS_PER_STEP)
    return faults | Fault.PARAMETER.where(~is_bearable)


def _checked(step: RawStep, state: State) -> State:
    state = state.flagged(Fault.START, ~jnp.isfinite(state.x))
    for values in step.particle_params:
        state = state.flagged(Fault.PARAMETER, ~jnp.isfinite(values))
    for k in step.dynamics.jumps.small:
        if step.dynamics.jumps.sources[k].tail_index is not None:
            diverges = _diverges(step, k, tree_stop_gradient(state.x))
            state = state.flagged(Fault.NO_COMPENSATOR, diverges)
    return state


@without_effects
def _diverges(step: RawStep, k: int, x: Array) -> Array:
    """Whether γ grows in z as fast as the tail of a compensated measure falls."""
    jumps, sample = step.dynamics.jumps, Sample(x.T, step.particle_params).few(8)
    source, wrong = jumps.sources[k], jnp.zeros((), bool)
    mu = sample.measure(step.noise.shard.n, jumps.model)
    for sign in (1, -1):

        def grows(x: Array, mu: Measure, sign: int = sign) -> Array:
            marks = (sign * source.measure.scale * _FAR).astype(x.dtype)
            near, far = (jnp.abs(jumps.size(k, step.t, x, mu, z)) for z in marks)
            most = near * (_FAR[1] / _FAR[0]) ** source.tail_index
            return jnp.isinf(far) | ((far > most) & (near > 0))

        wrong |= sample.each(grows, mu).any() & (sign * source.measure.skew > -1)
    return wrong & (source.compensation > 0)
