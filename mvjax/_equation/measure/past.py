"""The measure at an earlier time, and the protocol by which `mu` asks its run for the past.

A *read* is a function of a measure, such as `lambda mu: mu.mean()`. `mu.past(tau)` turns each call
into one, and hands it to the run's `Memory`.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from mvjax._base.settings import with_engine_settings
from mvjax._base.trees import replace_fields
from mvjax._equation.measure.measure import Measure

PAST = "past"  # The name under which a run carries its past.

Read = Callable[[Measure], PyTree]

_GIVE_A_MEASURE = {"weighted", "tilted", "normalised", "surviving", "_marginal"}
_NEED_PARTICLES = {"convolve", "neighbours", "particles"}


class Memory(abc.ABC):
    """What a run remembers. Each method gets the `mu` that a model's method was given."""

    def attached(self) -> Callable[[], "Memory"]:
        """The form in which a `Context` holds it."""
        return Partial(lambda: self)

    def measure(self, mu: Measure, tau: Array) -> Measure:
        fields = {"_present": mu, "_tau": tau, "_view": lambda then: then, "_memory": self}
        return replace_fields(object.__new__(PastMeasure), _ensemble=mu._ensemble, **fields)

    @abc.abstractmethod
    def read(self, mu: Measure, tau: Array, read: Read, needs_particles: bool) -> PyTree:
        """`read` of the measure `tau` ago."""

    @abc.abstractmethod
    def own(self, mu: Measure, tau: Array) -> Array:
        """Where the particle that asks was `tau` ago."""


class PastMeasure(Measure):
    """`_view` of the measure that `_present` was `_tau` ago."""

    _present: Measure
    _tau: Array
    _view: Callable[[Measure], Measure] = eqx.field(static=True)
    _memory: Memory = eqx.field(static=True)

    @property
    def n(self) -> int:
        return self._present.n

    @property
    def particles(self) -> Array:
        return self._read(lambda then: then.particles, "particles")

    def past(self, tau: Any) -> Self:
        raise ValueError("mu.past(a).past(b) is mu.past(a + b). Write that.")

    def own_past(self, tau: Any) -> Array:
        raise ValueError("mu.past(a).own_past(b) is mu.own_past(a + b). Write that.")

    @with_engine_settings
    def _read(self, read: Read, name: str) -> PyTree:
        def of_view(then: Measure) -> PyTree:
            return read(self._view(then))

        if name in _GIVE_A_MEASURE:
            return replace_fields(self, _view=of_view)
        return self._memory.read(self._present, self._tau, of_view, name in _NEED_PARTICLES)


def _method(name: str, past: PastMeasure) -> Callable[..., PyTree]:
    def call(*arguments: Any, **options: Any) -> PyTree:
        return past._read(lambda then: getattr(then, name)(*arguments, **options), name)

    return call


def _pass_on_all_methods() -> None:
    public = {name for name, f in vars(Measure).items() if name[0] != "_" and callable(f)}
    for name in (public | _GIVE_A_MEASURE) - vars(PastMeasure).keys():
        setattr(PastMeasure, name, property(functools.partial(_method, name)))


_pass_on_all_methods()
