"""What a run saves at a time: the particles, or what `observe` makes of them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._compiler.rewrites import with_fast_math
from mvjax._compiler.runtime import filter_jit, platform_dispatch
from mvjax._compiler.usercode import (
    Signature,
    TraceKey,
    UserFunction,
    trace_key_of,
    with_shared_lambdas,
)
from mvjax._equation.measure import NOTHING, Carried, Measure, MeasureUse, weights_in
from mvjax._equation.model import (
    Frame,
    Model,
    SignalUse,
    observer_use,
    reading_signals,
    trace_observer,
    trace_observer_with_model,
)
from mvjax._solver.loop.layout import Layout
from mvjax._solver.loop.problem import Problem
from mvjax._solver.loop.tiling import ByParticle
from mvjax._solver.step import State, with_equal_weights

Observer = Callable[[Array, Measure], Any]


def check_observer(observe: Any) -> None:
    if not callable(observe):
        raise TypeError("observe must be a function, such as lambda t, mu: mu.mean().")


class UserObserver(eqx.Module):
    """A user's `observe`, with the key of its trace, and how it uses `mu` and signals."""

    observe: Observer
    trace_key: TraceKey = eqx.field(static=True)
    use: MeasureUse = eqx.field(static=True)
    signals: SignalUse = eqx.field(static=True)

    def __init__(self, observe: Observer, frame: Frame, model: Model) -> None:
        self.trace_key = trace_key_of(observe, trace_observer, frame)
        # It may read the model's fields.
        if self.trace_key.identities and not self.trace_key.digest:
            self.trace_key = trace_key_of((observe, model), trace_observer_with_model, frame)
        self.observe = with_shared_lambdas(observe, self.trace_key, frame)
        self.use, self.signals = observer_use(self.observe, model, self.trace_key, frame)

    def __call__(self, t: Array, mu: Measure) -> Any:
        return UserFunction("observe", self.observe)(t, mu)


@filter_jit
def saved_value(problem: Problem, state: State, t: ArrayLike, observe: Observer | None) -> Any:
    """The particles, or what `observe` makes of them, in the layout that users see."""
    if observe is None:
        state = equally_weighted(problem, state, t)
        return ByParticle(state.x) if problem.tile else problem.layout.to_user(state.x)
    return _observed(problem, state, t, observe)


def equally_weighted(problem: Problem, state: State, t: ArrayLike) -> State:
    """The state, resampled if its particles have weights."""
    return state if weights_in(state.carried) is None else _equally_weighted(problem, state, t)


@filter_jit
def _equally_weighted(problem: Problem, state: State, t: ArrayLike) -> State:
    def resample(replica: Any, state: State) -> State:
        return with_equal_weights(problem.empty_step(replica, t, state.carried), state)

    return problem.map(resample, state, keeps_state=True)


@platform_dispatch
def _observed(problem: Problem, state: State, t: ArrayLike, observe: Observer) -> PyTree:
    layout = problem.layout

    def run(replica: Any, state: State) -> PyTree:
        time = jnp.asarray(t, layout.dtype)
        mu = problem.empty_step(replica, time, state.carried).measure(state.cloud, stepping=False)
        has_signals = isinstance(observe, UserObserver) and observe.signals
        with reading_signals(is_strict=True) if has_signals else contextlib.nullcontext():
            return jax.tree.map(jnp.asarray, with_fast_math(lambda: observe(time, mu)))

    return jax.tree.map(layout.unpad_replicas, problem.map(run, state, keeps_state=False))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Saving:
    """The save function that keeps each `saved_value`."""

    observe: UserObserver | None

    def __call__(self, problem: Problem, state: State, t: ArrayLike) -> tuple[State, PyTree]:
        return state, saved_value(problem, state, t, self.observe)


def carried_for_user(layout: Layout, state: State) -> Carried:
    """What a state carries, in the layout that users see."""
    return _carried_for_user(layout, state.carried) if any(state.carried) else NOTHING


_carried_for_user = filter_jit(Layout.carried_to_user)


def saved_shapes(problem: Problem, observe: Observer | None) -> Any:
    """The shapes and dtypes of what `saved_value` returns."""
    return _saved_shapes(Signature.of((problem, observe)))


@functools.lru_cache(512)
def _saved_shapes(signature: Signature) -> Any:
    def shapes(given: tuple[Problem, Observer | None]) -> Any:
        value = saved_value(given[0], given[0].layout.state_of(0), 0.0, given[1])
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), value)

    return signature.trace(shapes)
