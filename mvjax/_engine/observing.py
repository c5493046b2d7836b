"""What a run saves at a time: the particles, or what `observe` makes of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.compiling import compiled
from mvjax._engine.problem import Problem
from mvjax._engine.state import State
from mvjax._measure.measure import Measure
from mvjax._noise.bits import Counter
from mvjax._noise.field import Instant

Observer = Callable[[Array, Measure], Any]


@compiled
def look(problem: Problem, state: State, t: Any, observe: Observer | None) -> Any:
    """One saved value, in the layout that users see."""
    layout = problem.layout
    if observe is None:
        return layout.to_user(state.cloud.x)

    def run(replica: Any, state: State) -> Any:
        step = problem.stepper()(problem.field(replica, Counter.of(0)), Instant(), Instant())
        seen = observe(jnp.asarray(t, layout.dtype), step.measure(state.cloud, stepping=False))
        return jax.tree.map(jnp.asarray, seen)

    return jax.tree.map(layout.unpad_replicas, layout.map(run, state, keeps_state=False))


def saved_shapes(problem: Problem, observe: Observer | None) -> Any:
    """The shapes and dtypes of what `look` returns."""
    return jax.eval_shape(lambda: look(problem, problem.layout.state_of(0), 0.0, observe))
