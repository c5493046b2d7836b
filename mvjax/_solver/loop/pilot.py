"""A pilot: a small copy of a system, which is run at two steps on one noise to show their error."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._equation.measure import Periods
from mvjax._equation.model import AssignedParams, Sample, with_params
from mvjax._solver.loop.layout import Layout
from mvjax._solver.loop.problem import Clock, Problem
from mvjax._solver.loop.stepping import ReplicaStepper
from mvjax._solver.monitors import REFINEMENT, SAMPLED_PARTICLES, Comparison, compare_laws
from mvjax._solver.noise import Counter, Purpose
from mvjax._solver.step import State


class Pilot(NamedTuple):
    """The `problem` of a few particles, which are at `x` at the time `t`.

    Its noise is independent of the run's.
    """

    problem: Problem
    x: Array
    t: ArrayLike

    @classmethod
    def of(cls, problem: Problem, sample: Sample, t: ArrayLike) -> "Pilot":
        """From a sample of a run's particles. Those that do not interact may be copied."""
        whole, interacts = problem.layout, bool(problem.info.measure.calls)
        n = min(whole.n, SAMPLED_PARTICLES) if interacts else SAMPLED_PARTICLES
        index = np.arange(n) % len(sample.points)
        params = [AssignedParams(values[None, ..., index]) for values in sample.particle_params]
        problem = dataclasses.replace(
            problem,
            model=with_params(problem.model, params),
            layout=Layout(n, whole.shape, whole.dtype, tile=n),
            trackers=tuple(each for each in problem.trackers if not each.only_for_derivatives),
            dense_jumps=False,
            jumps_per_step=None,
        )
        return cls(problem, sample.points[index].T, t)

    @property
    def particles(self) -> int:
        return self.problem.layout.n

    @property
    def columns(self) -> int:
        """How many each field of a `Comparison` has."""
        return math.prod(self.problem.layout.shape) + len(self._periods().axes)

    def compare(self, h: Array, stops: Array, trial: Array) -> Comparison:
        """How steps of `h` differ from shorter ones, after each number of them in `stops`.

        The first stop is 0. Each `trial` has its own noise.
        """
        substeps = np.array([REFINEMENT, 1], np.int32)
        paths = lax.map(lambda count: self._path(h / REFINEMENT, count, stops, trial), substeps)
        return compare_laws(jnp.swapaxes(paths, 0, 1), self._periods())

    def _periods(self) -> Periods:
        return self.problem.coefficients().dynamics.box().periods()

    def _path(self, noise_dt: Array, substeps: Array, stops: Array, trial: Array) -> Array:
        """The particles at the `stops`. They move no more once one has blown up."""
        stream, dt = self.problem.clock.stream.split(Purpose.PILOT), noise_dt * substeps
        problem = self.problem.with_clock(Clock(stream, dt, noise_dt, substeps, self.t))
        stepper, state = ReplicaStepper(problem, trial, Counter.of(0), stops), State.fresh(self.x, ())
        for tracker in problem.trackers:
            state = tracker.start(problem.empty_step(0, self.t, state.carried), state)

        def until(carry: tuple[Array, State], stop: Array) -> tuple[tuple[Array, State], Array]:
            def goes_on(carry: tuple[Array, State]) -> Array:
                return (carry[0] < stop) & jnp.isfinite(carry[1].x).all()

            done, state = lax.while_loop(goes_on, lambda c: (c[0] + 1, stepper.step(*c)), carry)
            return (done, state), state.x

        return lax.scan(until, (jnp.int32(0), state), stops * (REFINEMENT // substeps))[1]
