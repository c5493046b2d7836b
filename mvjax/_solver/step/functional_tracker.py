"""Update the functionals of each particle's path after a step."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from mvjax._base.numerics import compensated_add
from mvjax._base.trees import replace_fields
from mvjax._equation.measure import FUNCTIONALS, ROUNDING, Measure, lift
from mvjax._equation.model import (
    Displacement,
    Functional,
    Functionals,
    Integral,
    Maximum,
    Minimum,
    function_of,
)
from mvjax._solver.step.apply_walls import path_end
from mvjax._solver.step.extremes import largest_in_step
from mvjax._solver.step.raw_step import RawStep
from mvjax._solver.step.state import State
from mvjax._solver.step.tracker import FullStep, Tracker

Entry = dict[str, PyTree]


class FunctionalTracker(Tracker):
    name: ClassVar[str] = FUNCTIONALS

    functionals: Functionals

    def start(self, step: RawStep, state: State) -> State:
        """A functional goes on from an earlier run's of the same name."""
        earlier, mu = state.carried.per_particle.get(FUNCTIONALS, {}), step.measure(state.cloud)

        def first(name: str, functional: Functional) -> Entry:
            f = function_of(name, functional, step.dynamics.model)
            value = lift(lambda mu, x: f(step.t, x, mu), mu, state.x)
            if isinstance(functional, Maximum | Minimum):
                entry = {_kind(functional): value}
            else:
                entry = dict.fromkeys(
                    [_kind(functional), ROUNDING], jax.tree.map(jnp.zeros_like, value)
                )
            if name not in earlier:
                return entry
            if len({str(jax.tree.map(jnp.shape, e)) for e in (entry, earlier[name])}) > 1:
                raise ValueError(
                    f"The functional {name!r} had another kind or shape in the run that this one "
                    "continues. Pass the same one, or give this a new name to start it afresh."
                )
            return earlier[name]

        entries = {name: first(name, each) for name, each in self.functionals.by_name.items()}
        return state._replace(carried=state.carried.with_per_particle(FUNCTIONALS, entries))

    def update(self, step: RawStep, before: State, after: State, full: FullStep | None) -> State:
        def updated(name: str, functional: Functional, entry: Entry) -> Entry:
            f, kind = function_of(name, functional, step.dynamics.model), _kind(functional)
            if isinstance(functional, Integral):
                return _plus(entry, kind, _trapezoid(step, f, before, after))
            if isinstance(functional, Displacement):
                return _plus(entry, kind, _unwrapped_move(step, f, before, after))
            sign, better = (
                (1, jnp.maximum) if isinstance(functional, Maximum) else (-1, jnp.minimum)
            )
            found = largest_in_step(step, f, sign, before, after)
            return {kind: jax.tree.map(better, entry[kind], found)}

        old = after.carried.per_particle[FUNCTIONALS]
        new = {k: updated(k, each, old[k]) for k, each in self.functionals.by_name.items()}
        return after._replace(carried=after.carried.with_per_particle(FUNCTIONALS, new))

    def for_pilot(self) -> Tracker | None:
        """Steps that resolve the integral of a function are taken to resolve its extremes too."""
        given = self.functionals.by_name.items()
        integrals = {k: Integral(each.f) for k, each in given if hasattr(each, "f")}
        functionals = replace_fields(self.functionals, by_name=integrals)
        return FunctionalTracker(functionals) if integrals else None


def functionals_of(trackers: tuple[Tracker, ...]) -> Functionals | None:
    return next((t.functionals for t in trackers if isinstance(t, FunctionalTracker)), None)


def _kind(functional: Functional) -> str:
    kinds = Integral, Maximum, Minimum, Displacement
    return next(kind.__name__ for kind in kinds if isinstance(functional, kind))


def _plus(entry: Entry, kind: str, term: PyTree) -> Entry:
    pairs = jax.tree.map(compensated_add, entry[kind], entry[ROUNDING], term)
    total, rounding = jax.tree.transpose(
        jax.tree.structure(term), jax.tree.structure((0, 0)), pairs
    )
    return {kind: total, ROUNDING: rounding}


def _trapezoid(step: RawStep, f: PyTree, before: State, after: State) -> PyTree:
    """Both ends are taken at the middle time, which is on the right side of any break in t."""

    def at(state: State) -> PyTree:
        return lift(lambda mu, x: f(step.t + step.h / 2, x, mu), state.measure(step), state.x)

    return jax.tree.map(lambda a, b: (a + b) * (step.h / 2), at(before), at(after))


def _unwrapped_move(step: RawStep, f: PyTree, before: State, after: State) -> PyTree:
    def move(mu: Measure, start: Array, end: Array, unwrapped: Array) -> PyTree:
        if (periods := step.dynamics.box(mu).periods()).axes:
            end = periods.nearest(end, unwrapped)
        return f(step.t, end - start, mu)

    return lift(move, before.measure(step), before.x, after.x, path_end(after))
