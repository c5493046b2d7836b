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
        size: tuple[int, int | None],
        steps: int,
        game: bool,
    ) -> "Rollout":
        """`size` is the particles in each system, and the number of systems or None."""
        (t0, t1), x0 = question.span, question.x0
        dt, brownian = (t1 - t0) / steps, math.prod(info.brownian_shape) * info.has_diffusion
        sobol = Sobol(math.prod(question.frame.shape), brownian, signs=0, marks=0)
        clock = Clock(root_stream(question.words), dt, dt, 1, t0, sobol=sobol)
        layout, past = plan_layout(x0, size[0], size[1], None, None)[1], PastOptions(dt, {})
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
        problems = [self._problem(each, index) for each in (fields, crowd) if each]

        def system(replica: Any, _: None) -> tuple[Array, Array]:
            return self._system(replica, problems)

        costs, faults = self.problem.layout.map(system, None, keeps_state=False)
        return jnp.where(faults.max() == 0, costs.mean(), jnp.nan), faults.max()

    def _problem(self, fields: Fields, index: Array) -> Problem:
        clock, layout = self.problem.clock, self.problem.layout
        clock = clock._replace(stream=clock.stream.split(Purpose.PILOT, index))
        model = assign_params(with_fields(self.model, fields), clock.stream, layout)
        problem = dataclasses.replace(self.problem, model=model, clock=clock)
        return problem.tracking_derivatives()

    def _system(self, replica: Any, problems: list[Problem]) -> tuple[Array, Array]:
        """The cost of the first problem's particles, in the law of the last one's."""
        own, makers = problems[0], [problem.step_maker(replica) for problem in problems]
        noise = own.noise(replica, Counter.of(0))

        def steps_from(k: Any, states: list[State], stop: Instant) -> list[RawStep]:
            span, law = (noise.at(noise.substep(k)), Instant(), stop), states[-1]
            steps = [make(*span, each.carried) for make, each in zip(makers, states, strict=True)]
            if self.is_game:
                others = tree_stop_gradient(Others(law.x, law.carried, problems[-1].model))
                steps[0] = dataclasses.replace(steps[0], others=others)
            return steps

        def mean_cost(name: str, step: RawStep, state: State) -> Array:
            mu, paying = step.measure(state.cloud), dataclasses.replace(step, others=None)
            values = each_cost(self.costs, name, step.t, mu, state.x)
            return paying.measure(state.cloud)._ensemble.average(values)

        def advance(states: list[State], k: Array) -> tuple[list[State], Array]:
            steps = steps_from(k, states, Instant(1))
            ends = [take_step(*each) for each in zip(problems, steps, states, strict=True)]
            return ends, mean_cost(RUNNING, steps[0], states[0])

        starts = [first_state(each, replica, self.x0, own.clock.epoch) for each in problems]
        # The drift and the running cost both call the policy. Computing a step anew on the way back
        # is no slower than storing what lies within it.
        body = jax.checkpoint(without_repeats(advance), prevent_cse=False)
        ends, running = lax.scan(body, starts, np.arange(self.steps, dtype=np.uint32))
        final = mean_cost(FINAL, steps_from(np.uint32(self.steps), ends, Instant())[0], ends[0])
        return running.sum() * own.clock.dt + final, ends[0].faults
