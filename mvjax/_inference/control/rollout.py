"""The mean cost of a system of particles, as a function of the trained fields.

The steps are Euler's and the running cost is taken at each one's left point, so the policy is paid
for exactly where it acts. Otherwise training would learn to act where it is free.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.autodiff import tree_stop_gradient
from mvjax._base.trees import named_leaves
from mvjax._compiler.rewrites import without_repeats
from mvjax._compiler.usercode import TraceKey, trace_key_of
from mvjax._equation.laws import trace_law
from mvjax._equation.measure import NOTHING
from mvjax._equation.model import Functionals, Model, ModelInfo
from mvjax._estimates.limits import Question
from mvjax._inference.control.costs import FINAL, RUNNING, each_cost
from mvjax._solver.frontend import check_history, plan_layout
from mvjax._solver.loop import Clock, Problem, assign_params, first_state, take_step
from mvjax._solver.noise import Counter, Instant, Purpose, Sobol, root_stream
from mvjax._solver.schemes import Euler
from mvjax._solver.step import (
    JacobianTamed,
    Others,
    PastOptions,
    RawStep,
    State,
)

Fields = dict[str, Array]  # The trained leaves of a model, by name.


class _Euler(JacobianTamed, Euler):
    """Its taming has no unit, and leaves no bias where a step can follow the drift."""


def with_fields(model: Model, fields: dict[str, Any]) -> Model:
    return jax.tree.unflatten(jax.tree.structure(model), (named_leaves(model) | fields).values())


class Rollout(NamedTuple):
    """A problem in so many `steps`. `model` is the user's, before per-particle values are drawn."""

    problem: Problem
    model: Model
    x0: PyTree
    x0_key: TraceKey
    costs: Functionals
    steps: int
    is_game: bool

    @classmethod
    def of(
        cls,
        question: Question,
        info: ModelInfo,
        costs: Functionals,
        size: Any,
        steps: int,
        game: bool,
    ) -> "Rollout":
        """`size` is the particles in each system, and the number of systems or None."""
        (t0, t1), x0 = question.span, question.x0
        dt, brownian = (t1 - t0) / steps, math.prod(info.brownian_shape) * info.has_diffusion
        sobol = Sobol(math.prod(question.frame.shape), brownian, signs=0, marks=0)
        clock = Clock(root_stream(question.words), dt, dt, 1, t0, sobol=sobol)
        layout, past = plan_layout(x0, *size, None, None)[1], PastOptions(dt, {})
        problem = Problem.of(question.model, _Euler(), clock, layout, past=past)
        check_history(problem, None, t0, NOTHING)
        info = dataclasses.replace(problem.info, measure=info.measure, signals=info.signals)
        problem = dataclasses.replace(problem, info=info).with_exact_clock(clock)
        return cls(problem, question.model, x0, trace_key_of(x0, trace_law), costs, steps, game)

    def cost(
        self, fields: Fields, index: Array, crowd: Fields | None = None
    ) -> tuple[Array, Array]:
        """The mean cost on the noise of this `index`, and the faults on the way.

        In a game it has no derivative through the law. With a `crowd`, the law is that of particles
        with those fields, on the same noise.
        """
        own, others = self._problem(fields, index), crowd and self._problem(crowd, index)
        costs, faults = own.layout.map(
            lambda k, _: self._system(k, own, others), None, keeps_state=False
        )
        return jnp.where(faults.max() == 0, costs.mean(), jnp.nan), faults.max()

    def _problem(self, fields: Fields, index: Array) -> Problem:
        clock, layout = self.problem.clock, self.problem.layout
        clock = clock._replace(stream=clock.stream.split(Purpose.PILOT, index))
        model = assign_params(with_fields(self.model, fields), clock.stream, layout)
        problem = dataclasses.replace(self.problem, model=model, clock=clock)
        return problem.tracking_derivatives()

    def _system(self, replica: Any, own: Problem, crowd: Problem | None) -> tuple[Array, Array]:
        noise, t0 = own.noise(replica, Counter.of(0)), own.clock.epoch
        make, make_crowd = own.step_maker(replica), crowd and crowd.step_maker(replica)

        def step_of(k: Any, state: State, law: State | None, stop: Instant) -> RawStep:
            step = make(noise.at(noise.substep(k)), Instant(), stop, state.carried)
            if not self.is_game:
                return step
            law, model = law or state, (crowd or own).model
            return dataclasses.replace(
                step, others=tree_stop_gradient(Others(law.x, law.carried, model))
            )

        def mean_cost(name: str, step: RawStep, state: State) -> Array:
            values = each_cost(
                self.costs, name, own.model, step.t, step.measure(state.cloud), state.x
            )
            return (
                dataclasses.replace(step, others=None)
                .measure(state.cloud)
                ._ensemble.average(values)
            )

        def advance(both: tuple[State, State | None], k: Array) -> tuple[Any, Array]:
            step, (state, law) = step_of(k, *both, Instant(1)), both
            if crowd and make_crowd and law:
                law = take_step(
                    crowd, make_crowd(step.noise, step.start, step.stop, law.carried), law
                )
            return (take_step(own, step, state), law), mean_cost(RUNNING, step, state)

        starts = tuple(each and first_state(each, replica, self.x0, t0) for each in (own, crowd))
        # The drift and the running cost both call the policy. Computing a step anew on the way back
        # is no slower than storing what lies within it.
        body = jax.checkpoint(without_repeats(advance), prevent_cse=False)
        (state, law), running = lax.scan(body, starts, np.arange(self.steps, dtype=np.uint32))
        final = mean_cost(FINAL, step_of(np.uint32(self.steps), state, law, Instant()), state)
        return running.sum() * own.clock.dt + final, state.faults
