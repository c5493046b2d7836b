"""The compiled pieces of a run: start, advance, extend to a time off the grid, and look."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.compiling import compiled
from mvjax._base.loops import Checkpointed, while_loop
from mvjax._base.tangents import is_differentiated
from mvjax._engine.layout import Layout, State
from mvjax._laws.interface import is_law, is_out_of_range
from mvjax._measure.measure import Measure
from mvjax._model.dynamics import Dynamics
from mvjax._model.jumps import jump_sources
from mvjax._model.model import Model
from mvjax._model.traits import Traits
from mvjax._noise.bits import Counter, Purpose, Stream
from mvjax._noise.draws import draw
from mvjax._noise.events import MOST_JUMPS_PER_STEP
from mvjax._noise.field import Instant, NoiseField
from mvjax._schemes.cloud import Cloud, Fault
from mvjax._schemes.jumps import check_rates
from mvjax._schemes.scheme import Scheme
from mvjax._schemes.step import Step

Observer = Callable[[Array, Measure], Any]


class Problem(eqx.Module):
    """Everything that a step needs. Only a change in structure compiles again."""

    model: Model
    scheme: Scheme
    stream: Stream
    dt: Any
    noise_dt: Any
    cells: Any  # Noise cells in a step: the int 1, which needs no loop, or an array.
    layout: Layout = eqx.field(static=True)
    scored: bool = eqx.field(static=True)
    epoch: Any = None

    @property
    def too_small_for_threads(self) -> bool:
        """Read by `compiled`. Waking a second thread costs more than such a step does."""
        return self.layout.numbers < 6000

    def field(self, replica: Any, origin: Counter) -> NoiseField:
        noise_dt = jnp.asarray(self.noise_dt, self.layout.dtype)
        stream = self.stream.split(Purpose.REPLICA, replica)
        return NoiseField(stream, self.layout.shard, origin, noise_dt, self.epoch)

    def stepper(self) -> Callable[[NoiseField, Instant, Instant], Step]:
        layout = self.layout
        traits = Traits(Dynamics(self.model, layout.shape, layout.dtype), layout.n)
        dt = jnp.asarray(self.dt, layout.dtype)
        return lambda field, start, stop: Step(self.scheme, traits, field, dt, start, stop)


@compiled
def begin(problem: Problem, x0: Any, score: Array | None) -> State:
    """The state at t0, from a law or from `([R,] N[, d])` particles."""
    layout = problem.layout

    def start(replica: Any, state: State | None) -> State:
        if state is None:
            field = problem.field(replica, Counter.of(0))
            x = draw(
                x0, field.stream, Purpose.INITIAL, field.particles(), field.origin, layout.dtype
            )
            state = _fresh(x, ())
        cloud = state.cloud._replace(faults=_parameter_faults(problem, x0))
        if problem.scored and cloud.score is None:
            cloud = cloud._replace(score=jnp.zeros(cloud.x.shape[-1], layout.dtype))
        return state._replace(cloud=cloud)

    if is_law(x0):
        return layout.map(start, None, keeps_state=True)
    x = layout.from_user(jnp.broadcast_to(x0, (*layout.leading, layout.n, *layout.shape)))
    state = _fresh(x.astype(layout.dtype), x.shape[: len(layout.leading)])
    if score is not None:
        score = layout.from_user(jnp.broadcast_to(score, (*layout.leading, layout.n)))
        state = state._replace(cloud=state.cloud._replace(score=score))
    return layout.map(start, state, keeps_state=True)


def _fresh(x: Array, leading: tuple[int, ...]) -> State:
    return State(Cloud(x, None, jnp.zeros(leading, jnp.int32)), jnp.full(leading, jnp.inf, x.dtype))


def _parameter_faults(problem: Problem, x0: Any) -> Array:
    """The checks on parameters again, for those that were hidden by jit."""
    faults = Fault.PARAMETER.where(is_out_of_range(x0))
    total = 0.0
    for source in jump_sources(problem.model):
        rate = source.rate
        total += rate
        faults |= Fault.PARAMETER.where((rate < 0) | is_out_of_range(source.marks))
        if problem.scored:
            faults |= Fault.ZERO_RATE.where((rate == 0) & is_differentiated(rate))
    return faults | Fault.PARAMETER.where(~jnp.less_equal(total * problem.dt, MOST_JUMPS_PER_STEP))


def _take(step: Step, state: State) -> State:
    cloud, failed_at = state
    # A particle that is not finite stays so and shows in the mean, which most models need anyway.
    finite = jnp.isfinite(lax.stop_gradient(step.measure(cloud).mean())).all()
    failed_at = jnp.where(finite, failed_at, jnp.minimum(failed_at, step.t))
    return State(step.scheme.step(step, check_rates(step, cloud)), failed_at)


def _agreed(layout: Layout, state: State) -> State:
    return state._replace(cloud=state.cloud._replace(faults=layout.shard.max(state.cloud.faults)))


@compiled
def advance(
    problem: Problem, state: State, origin: Counter, count: Any, replay: Checkpointed | None
) -> State:
    """Take `count` whole steps from the cell `origin`. `replay` makes that differentiable."""

    def run(replica: Any, state: State) -> State:
        stepper, field = problem.stepper(), problem.field(replica, origin)
        cells = problem.cells

        def one(carry: tuple[Array, State]) -> tuple[Array, State]:
            i, state = carry
            here = origin.plus(i) if isinstance(cells, int) else origin.plus_product(i, cells)
            return i + 1, _take(stepper(field.at(here), Instant(), Instant(cells)), state)

        loop: tuple[Any, Any, Any] = (lambda c: c[0] < count, one, (jnp.int32(0), state))
        _, state = lax.while_loop(*loop) if replay is None else while_loop(*loop, replay)
        return _agreed(problem.layout, state)

    return problem.layout.map(run, state, keeps_state=True)


@compiled
def extend(problem: Problem, state: State, origin: Counter, start: Instant, stop: Instant) -> State:
    """Take part of the step that begins at the cell `origin`."""

    def run(replica: Any, state: State) -> State:
        step = problem.stepper()(problem.field(replica, origin), start, stop)
        return _agreed(problem.layout, _take(step, state))

    return problem.layout.map(run, state, keeps_state=True)


@compiled
def look(problem: Problem, state: State, t: Any, observe: Observer | None) -> Any:
    """What is saved at a time: the particles, or what `observe` makes of them."""
    layout = problem.layout
    if observe is None:
        return layout.to_user(state.cloud.x)

    def run(replica: Any, state: State) -> Any:
        step = problem.stepper()(problem.field(replica, Counter.of(0)), Instant(), Instant())
        seen = observe(jnp.asarray(t, layout.dtype), step.measure(state.cloud, stepping=False))
        return jax.tree.map(jnp.asarray, seen)

    return jax.tree.map(layout.unpad_replicas, layout.map(run, state, keeps_state=False))


@compiled
def verdict(layout: Layout, state: State, t: Any) -> tuple[Array, Array]:
    """The faults of all replicas, and when a particle was first not finite, or infinity."""
    finite = jnp.isfinite(layout.unpad_replicas(state.cloud.x)[..., : layout.n]).all()
    failed_at = jnp.minimum(layout.unpad_replicas(state.failed_at).min(), t)
    faults = layout.unpad_replicas(state.cloud.faults).max()
    return faults, lax.stop_gradient(jnp.where(finite, jnp.inf, failed_at))
