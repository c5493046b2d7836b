"""A pilot: a small copy of a system, which is run at two steps on one noise to show their error."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.trees import take_last
from mvjax._equation.measure import FUNCTIONALS, Carried, Periods, functionals_in
from mvjax._equation.model import AssignedParams, Sample, with_params
from mvjax._solver.loop.assigning import local_params
from mvjax._solver.loop.layout import Layout
from mvjax._solver.loop.problem import Clock, Problem
from mvjax._solver.loop.stepping import ReplicaStepper
from mvjax._solver.monitors import REFINEMENT, Comparison, compare_laws
from mvjax._solver.noise import Counter, Instant, Purpose
from mvjax._solver.step import State, functionals_of, with_equal_weights


class Pilot(NamedTuple):
    """The `problem` of a few particles, and their `state` at the time `t`.

    Its noise is independent of the run's. Its functionals start at `t`, and are compared as if they
    were further coordinates.
    """

    problem: Problem
    state: State
    t: ArrayLike

    @classmethod
    def of(
        cls, problem: Problem, x: Any, params: Sequence[Any], t: ArrayLike, carried: Carried
    ) -> "Pilot":
        """From some of a run's particles, with their own parameters and what they carry."""
        whole, n = problem.layout, x.shape[-1]
        problem = dataclasses.replace(
            problem,
            model=with_params(problem.model, [AssignedParams(values[None]) for values in params]),
            layout=Layout(n, whole.shape, whole.dtype, tile=n),
            trackers=tuple(filter(None, (each.for_pilot() for each in problem.trackers))),
            dense_jumps=False,
            jumps_per_step=None,
        )
        carried = carried.only([each.name for each in problem.trackers]).without([FUNCTIONALS])
        sound: Any = np.int32(0), whole.dtype.type(np.inf)  # NumPy's, so that no device is asked.
        return cls(problem, State._make([x, *sound, carried, None]), t)

    @property
    def particles(self) -> int:
        return self.problem.layout.n

    @property
    def columns(self) -> int:
        """How many each field of a `Comparison` has."""
        return len((periods := self._periods()).low) + len(periods.axes)

    def in_columns(self, values: ArrayLike) -> Array:
        """A value for each of those columns, from one for each coordinate. A functional's is 0."""
        values, axes = jnp.asarray(values), np.array((periods := self._periods()).axes, int)
        values = jnp.pad(values, (0, len(periods.low) - len(values)))
        return jnp.append(values, values[axes]) if len(axes) else values

    def sample(self, count: int) -> Sample:
        """So many of its particles, repeated if it has fewer."""
        own = local_params(self.problem.model, 0, self.problem.layout.shard)
        x, params = take_last((self.state.x, own), np.arange(count) % self.particles)
        return Sample(x.T, params)

    def compare(self, h: Array, stops: Any, trial: Array) -> Comparison:
        """How steps of `h` differ from shorter ones, after each number of them in `stops`.

        The first stop is 0. Each `trial` has its own noise.
        """
        substeps = np.array([REFINEMENT, 1], np.int32)
        paths = lax.map(lambda count: self._path(h, count, stops, trial), substeps)
        return compare_laws(jnp.swapaxes(paths, 0, 1), self._periods())

    def _periods(self) -> Periods:
        periods = self.problem.coefficients().dynamics.box().periods()
        functionals = functionals_of(self.problem.trackers)
        more = (
            sum(len(functionals.values.part(k)[0]) for k in functionals.by_name)
            if functionals
            else 0
        )
        low, length = (jnp.pad(a.ravel(), (0, more), constant_values=np.inf) for a in periods[1:])
        return Periods(periods.axes, low, length)

    def _path(self, h: Array, substeps: Array, stops: Array, trial: Array) -> Array:
        """The coordinates at the `stops`. They move no more once a particle has blown up."""
        stream, noise_dt = self.problem.clock.stream.split(Purpose.PILOT), h / REFINEMENT
        clock = Clock(stream, noise_dt * substeps, noise_dt, substeps, self.t)
        problem = self.problem.with_clock(clock)
        stepper, state = ReplicaStepper(problem, trial, Counter.of(0), stops), self.state
        for tracker in problem.trackers:
            state = tracker.start(problem.empty_step(0, self.t, state.carried), state)

        def step(done: Array, state: State) -> tuple[Array, State]:
            noise = stepper.noise_after(done)
            if problem.info.depends_on_time:
                # Times must round as a run's do, or a pulse that begins on its grid would differ.
                whole, part = (a.astype(h.dtype) for a in divmod(done * substeps, REFINEMENT))
                counted = dataclasses.replace(noise, epoch=None).time(Instant())
                wanted = whole * h + part * noise_dt
                noise = dataclasses.replace(noise, epoch=self.t + (wanted - counted))
            return done + 1, stepper.step_on(noise, state)

        def until(carry: tuple[Array, State], stop: Array) -> tuple[tuple[Array, State], Array]:
            def goes_on(carry: tuple[Array, State]) -> Array:
                return (carry[0] < stop) & jnp.isfinite(carry[1].x).all()

            done, state = lax.while_loop(goes_on, lambda c: step(*c), carry)
            shown = with_equal_weights(problem.empty_step(0, self.t, state.carried), state)
            rows = jax.tree.leaves((shown.x, functionals_in(shown.carried)))
            return (done, state), jnp.concatenate([a.reshape(-1, self.particles) for a in rows])

        return lax.scan(until, (jnp.int32(0), state), stops * (REFINEMENT // substeps))[1]
