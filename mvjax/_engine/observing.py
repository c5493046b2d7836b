"""What a run saves at a time: the particles, or what `observe` makes of them."""

import functools
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.compiling import compiled
from mvjax._base.forms import in_two_forms
from mvjax._engine.layout import Layout
from mvjax._engine.problem import Problem
from mvjax._engine.state import State
from mvjax._measure.hits import Hits
from mvjax._measure.measure import Measure
from mvjax._model.model import Model
from mvjax._model.outline import outline_of_observer, outline_of_observer_of
from mvjax._model.shapes import Frame
from mvjax._tuning.lanes import swapped
from mvjax._usercode.calling import UserFunction
from mvjax._usercode.editions import Edition, edition_of

Observer = Callable[[Array, Measure], Any]


def check_observer(observe: Any) -> None:
    if not callable(observe):
        raise TypeError("observe must be a function, such as lambda t, mu: mu.mean().")


class _StandIn:
    """A lambda is a new function each time that its line runs. Those that do the same share this.

    It calls the latest, as an earlier one's variables may have changed since.
    """

    latest: Observer

    def __call__(self, t: Array, mu: Measure) -> Any:
        return self.latest(t, mu)


@functools.lru_cache(512)
def _stand_in(code: types.CodeType, edition: Edition, frame: Frame) -> _StandIn:
    return _StandIn()


class UserObserver(eqx.Module):
    """A user's `observe` as its code stands today."""

    observe: Observer
    edition: Edition = eqx.field(static=True)

    def __init__(self, observe: Observer, frame: Frame, model: Model) -> None:
        self.observe, self.edition = observe, edition_of(observe, outline_of_observer, frame)
        if self.edition.identities and not self.edition.digest:  # It may read the model's fields.
            self.edition = edition_of((observe, model), outline_of_observer_of, frame)
        if isinstance(observe, types.FunctionType) and self.edition.digest:
            self.observe = _stand_in(observe.__code__, self.edition, frame)
            self.observe.latest = observe

    def __call__(self, t: Array, mu: Measure) -> Any:
        return UserFunction("observe", self.observe)(t, mu)


@compiled
def look(problem: Problem, state: State, t: Any, observe: Observer | None) -> Any:
    """One saved value, in the layout that users see."""
    if observe is None:
        return problem.layout.to_user(state.cloud.x)
    return _observed(problem, state, t, observe)


@in_two_forms
def _observed(problem: Problem, state: State, t: Any, observe: Observer) -> Any:
    layout = problem.layout

    def run(replica: Any, state: State) -> Any:
        time = jnp.asarray(t, layout.dtype)
        mu = problem.at_rest(replica).measure(state.cloud, stepping=False)
        return jax.tree.map(jnp.asarray, swapped(lambda: observe(time, mu)))

    return jax.tree.map(layout.unpad_replicas, layout.map(run, state, keeps_state=False))


@compiled
def hits_of(layout: Layout, hits: Hits | None, t0: Any) -> Hits | None:
    """In the layout that users see."""
    if hits is None:
        return None
    time = jnp.where(hits.time == -jnp.inf, t0, hits.time)
    number = jnp.where(jnp.isnan(time), -1, hits.number)  # So it too waits for a run's checks.
    return jax.tree.map(layout.to_user, hits._replace(time=time, number=number))


def saved_shapes(problem: Problem, observe: Observer | None) -> Any:
    """The shapes and dtypes of what `look` returns."""
    return jax.eval_shape(lambda: _look_at_zeros(problem, observe))


@compiled  # It never runs, but so its trace is kept.
def _look_at_zeros(problem: Problem, observe: Observer | None) -> Any:
    return look(problem, problem.layout.state_of(0), 0.0, observe)
