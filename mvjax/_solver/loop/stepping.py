"""One step of one replica on one device, and a plain loop over such steps."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.trees import take_last
from mvjax._compiler.runtime import CheckpointPolicy, fori_with_callback
from mvjax._equation.measure import NOTHING, WITHIN_STEP
from mvjax._equation.model import StepTime, reading_signals
from mvjax._solver.loop.problem import Problem
from mvjax._solver.monitors import slot_after, write_sample
from mvjax._solver.noise import Counter, Instant, NoisePath
from mvjax._solver.step import Cloud, RawStep, Scheme, State, apply_scheme, check_rates


def take_step(
    problem: Problem, step: RawStep, state: State, step_end: Instant | None = None
) -> State:
    """Apply the scheme and then each tracker. `step_end` is as in `take_partial_step`."""
    if not step.info.signals or step.noise.rounding is None:
        return _take_step(problem, step, state, step_end)
    time = StepTime(step.t, step.noise.exact_time(step.start), step.h)
    with reading_signals(is_strict=True, step=time):
        return _take_step(problem, step, state, step_end)


def _take_step(problem: Problem, step: RawStep, state: State, step_end: Instant | None) -> State:
    after = state
    for tracker in reversed(problem.trackers):
        after = tracker.prepare(step, after)
    step, cloud, full = dataclasses.replace(step, carried=after.carried), after.cloud, None
    after = after.with_cloud(apply_scheme(problem.scheme, step, check_rates(step, cloud)))
    if step_end is not None:
        full = partial(_full_step, problem.scheme, dataclasses.replace(step, stop=step_end), cloud)
    for tracker in problem.trackers:
        after = tracker.update(step, state, after, full)
    return after._replace(carried=after.carried.without([WITHIN_STEP]))


def _full_step(scheme: Scheme, step: RawStep, cloud: Cloud) -> tuple[RawStep, Array]:
    return step, apply_scheme(scheme, step, cloud).x


def note_failure(step: RawStep, state: State) -> State:
    """Set `failed_at` if this is the first step that begins with a particle that is not finite."""
    # Such a particle stays so and shows in the mean, which most models need anyway.
    is_finite = jnp.isfinite(lax.stop_gradient(step.measure(state.cloud).mean())).all()
    failed_at = jnp.where(is_finite, state.failed_at, jnp.minimum(state.failed_at, step.t))
    return state._replace(failed_at=failed_at)


def with_shared_faults(problem: Problem, state: State) -> State:
    """All of a system's devices must hold the same faults."""
    return state._replace(faults=problem.layout.shard.max(state.faults))


class ReplicaStepper:
    """One replica's whole steps. `origin` and `sample_steps` are as in `take_steps`."""

    def __init__(
        self, problem: Problem, replica: ArrayLike, origin: Counter, sample_steps: ArrayLike
    ) -> None:
        self.problem, self.sample_steps = problem, jnp.asarray(sample_steps)
        self.make_step, self.noise = problem.step_maker(replica), problem.noise(replica, origin)

    @property
    def rate(self) -> Any:
        """The total rate of a particle's own jumps, or None if it has none to count ahead."""
        rates = self.make_step(self.noise, Instant(), Instant(), NOTHING).candidate_rates
        are_sobols = self.noise.sobol and self.noise.sobol.marks
        return sum(rates) if rates and not are_sobols else None

    def noise_after(self, steps: ArrayLike) -> NoisePath:
        origin, substeps = self.noise.origin, self.problem.clock.substeps
        if isinstance(substeps, int):
            return self.noise.at(origin.plus(steps))
        return self.noise.at(origin.plus_product(steps, substeps))

    def step(self, done: ArrayLike, state: State) -> State:
        """Take the step that follows `done` others."""
        return self.step_on(self.noise_after(done), state)

    def step_on(self, noise: NoisePath, state: State) -> State:
        """Take the step that begins at the origin of this `noise`."""
        problem, whole = self.problem, (Instant(), Instant(self.problem.clock.substeps))
        step = self.make_step(noise, *whole, state.carried)
        # After the step this would part the scheme's loop over the particles from the trackers'.
        state = state._replace(x=self.noise.shard.filled(state.x))
        return take_step(problem, step, note_failure(step, state))

    @jax.named_scope("one_by_one")
    def one_by_one(
        self, done: ArrayLike, count: ArrayLike, state: State, policy: CheckpointPolicy | None
    ) -> State:
        """Take `count` more steps after `done`. A `policy` makes that differentiable."""
        stops = self.sample_steps - done

        def one(i: Array, state: State) -> State:
            return self.step(done + i, state)

        def sample(i: Array, state: State) -> State:
            if state.samples is None:
                return state
            sampled = self.problem.tile.sampled if self.problem.tile else None
            x = state.x if sampled is None else take_last(state.x, sampled)
            samples = write_sample(state.samples, x, slot_after(i, stops))
            return state._replace(samples=samples)

        return fori_with_callback(count, one, sample, stops, state, policy)
