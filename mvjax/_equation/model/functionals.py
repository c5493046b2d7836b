"""Functionals of a particle's path, which a run updates as it goes and so holds in O(N) memory."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from mvjax._base.errors import UnsupportedError
from mvjax._base.settings import with_users_checks
from mvjax._base.state_tree import StateTree
from mvjax._compiler.jaxpr import FlatJaxpr
from mvjax._compiler.usercode import (
    Signature,
    TraceKey,
    UserFunction,
    trace_key_of,
    with_shared_lambdas,
)
from mvjax._equation.measure import Measure, MeasureLog, MeasureUse, lift
from mvjax._equation.model.flattening import of_flat
from mvjax._equation.model.info import ModelInfo
from mvjax._equation.model.leaves import state_tree_of
from mvjax._equation.model.model import Model
from mvjax._equation.model.sample import recording_measure
from mvjax._equation.model.shapes import Frame
from mvjax._equation.model.signal_reads import SignalUse
from mvjax._equation.model.tracing import mock_arguments


class Functional(eqx.Module):
    """The base of what `solve(functionals=...)` takes."""


class _OfFunction(Functional):
    f: Callable[[Array, Any, Measure], PyTree]

    def __check_init__(self) -> None:
        if not callable(self.f):
            name = type(self).__name__
            raise TypeError(f"{name} needs a function, as in mv.{name}(lambda t, x, mu: x).")


class Integral(_OfFunction):
    """∫ f(t, x, mu) dt along each particle's path, by the trapezoid rule.

    `f` is a function of one particle, which may return any pytree of real numbers.

    Examples:
        >>> cost = {"cost": mv.Integral(lambda t, x, mu: x**2)}
        >>> run = mv.solve(model, law, n=500, t1=1, dt=2**-5, functionals=cost, key=key)
        >>> run.functionals["cost"].shape
        (500,)
    """


class Maximum(_OfFunction):
    """The largest f(t, x, mu) along each particle's path, also between the ends of the steps.

    `f` is a function of one particle. If it returns several numbers, each has its own maximum.
    """


class Minimum(_OfFunction):
    """The smallest f(t, x, mu) along each particle's path, also between the ends of the steps.

    `f` is a function of one particle. If it returns several numbers, each has its own minimum.
    """


class Displacement(Functional):
    """How far each particle is from its start, shaped like x, as if `mv.Periodic` never wrapped."""


class Functionals(eqx.Module):
    """A run's functionals by name, with what one trace shows of them.

    Attributes:
        values: The leaves of all of their values for one particle.
        use: How they use `mu`.
        signals: Those that they read.
        of_law: The names of those that depend on it.
    """

    by_name: dict[str, Functional]
    trace_key: TraceKey = eqx.field(static=True)
    values: StateTree = eqx.field(static=True)
    use: MeasureUse = eqx.field(static=True)
    signals: SignalUse = eqx.field(static=True)
    of_law: frozenset[str] = eqx.field(static=True)
    depend_on_time: bool = eqx.field(static=True)

    @classmethod
    def of(cls, given: Any, model: Model, frame: Frame) -> "Functionals | None":
        """Check what a user has passed. It is None if that is nothing."""
        if not (by_name := _checked(given)):
            return None
        trace_key = trace_key_of((by_name, model), _trace, frame)
        by_name = with_shared_lambdas(by_name, trace_key, frame)
        return cls(
            by_name, trace_key, *_described(Signature.of((by_name, model)), trace_key, frame)
        )

    def joined_to(self, info: ModelInfo) -> ModelInfo:
        """What the engine must know of a run of the model with these functionals."""
        extremes = {k for k, each in self.by_name.items() if isinstance(each, Maximum | Minimum)}
        if info.has_shared_noise and (names := sorted(extremes & self.of_law)):
            raise UnsupportedError(
                f"The extreme {names[0]!r} reads mu, which common noise moves within a step, where "
                "no particle's bridge shows it. Leave mu out, or save that value at many times "
                "with observe= and take the extreme of those."
            )
        return dataclasses.replace(
            info,
            has_functionals=True,
            has_extremes=bool(extremes),
            depends_on_time=info.depends_on_time or self.depend_on_time,
            measure=info.measure | self.use,
            signals=info.signals | self.signals,
        )

    def at(self, model: Model, t: Array, x: Array, mu: Measure) -> dict[str, PyTree]:
        """Each one's function at a flat particle."""
        return _all_at(self.by_name, model, t, x, mu)


def function_of(name: str, functional: Functional, model: Model) -> Callable[..., PyTree]:
    """`f(t, x, mu)` of a flat x, in x's dtype. For a displacement it is x in the state's leaves."""
    tree = state_tree_of(model)
    if not isinstance(functional, _OfFunction):
        return lambda t, x, mu: tree.as_floats().unflatten(x) if tree else x
    what = f"The functional {name!r}"
    f = UserFunction(what, with_users_checks(of_flat(functional.f, tree)))

    def checked(t: Array, x: Array, mu: Measure) -> PyTree:
        leaves = jax.tree.leaves(value := f(t, x, mu))
        if not leaves or any(map(jnp.iscomplexobj, leaves)):
            raise TypeError(f"{what} returned nothing, or complex numbers. Return real ones.")
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), value)

    return checked


def _checked(given: Any) -> dict[str, Functional]:
    if given is None:
        return {}
    is_dict = isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
    if not is_dict or not all(isinstance(each, Functional) for each in given.values()):
        raise TypeError(
            "functionals must be a dict from names to instances of mv.Integral, mv.Maximum, "
            'mv.Minimum or mv.Displacement, such as {"cost": mv.Integral(f)}.'
        )
    if "x" in given:
        raise ValueError(
            'In mu.functionals, "x" is the particle. Give the functional another name.'
        )
    return dict(given)


def _all_at(by_name: dict[str, Functional], model: Model, *arguments: Any) -> dict[str, PyTree]:
    return {name: function_of(name, each, model)(*arguments) for name, each in by_name.items()}


def _trace(both: tuple[dict[str, Functional], Model], seed: Array, frame: Frame) -> Any:
    *arguments, settings = mock_arguments(seed, frame, both[1])
    return _all_at(*both, *arguments), settings


@functools.lru_cache(512)
def _described(both: Signature, trace_key: TraceKey, frame: Frame) -> tuple[Any, ...]:
    def describe(traced: tuple[dict[str, Functional], Model]) -> tuple[Any, ...]:
        log = MeasureLog(queries=frame.n)

        def values(t: Array, xs: Array, cloud: Array) -> PyTree:
            mu = recording_measure(cloud, traced[1], log)
            return lift(lambda mu, x: _all_at(*traced, t, x, mu), mu, xs.T)

        points = jax.ShapeDtypeStruct((frame.n, *frame.shape), frame.dtype)
        jaxpr = FlatJaxpr.of(values, jax.ShapeDtypeStruct((), frame.dtype), points, points)
        on_t, _, on_law = (jaxpr.downstream([argument]) for argument in jaxpr.arguments)
        shapes = tuple(jaxpr.types[v].shape[:-1] for v in jaxpr.results)
        results = jaxpr.structure.unflatten(jaxpr.results).items()
        return (
            StateTree(jaxpr.structure, shapes, ("f",) * len(shapes)),
            log.summary(),
            SignalUse.of(lambda seed: _trace(traced, seed, frame)),
            frozenset(k for k, own in results if not on_law.isdisjoint(jax.tree.leaves(own))),
            not on_t.isdisjoint(jaxpr.results),
        )

    return both.trace(describe)
