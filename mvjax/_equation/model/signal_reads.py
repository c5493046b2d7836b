"""What a `Signal` knows of the run that calls it, and what the run learns of its signals.

A model gets t as one float. In float32, far from 0, that cannot tell one step from the next. So
while a step is traced it offers its time in two floats, and a signal measures t from there.
"""

import contextlib
import contextvars
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.numerics import ulp_of
from mvjax._base.two_floats import TwoFloats
from mvjax._compiler.runtime import trace_state
from mvjax._equation.model.knots import Knots

OUTSIDE_FIX = (
    "Add times and values, or shorten the run. If the nearest value is meant, clip the time to "
    "between signal.ts[0] and signal.ts[-1]."
)


class StepTime(NamedTuple):
    """A step's start as the model gets it and as it is, and the step's length."""

    rounded: Array
    exact: TwoFloats
    h: Array


@dataclasses.dataclass
class SignalReading:
    """How signals are being read.

    Attributes:
        is_strict: Whether a time outside a signal gives NaN, and not the nearest value.
        step: The step that is being taken, if any.
        still: The knots of signals that are to stay at their first value.
        calls: If it is a list, it gets the knots and the time of each call.
        outside: If it is a list, it gets whether each call was outside its knots. Those within a
            function that JAX traces by itself, such as a branch of `lax.cond`, are left out.
    """

    is_strict: bool = False
    step: StepTime | None = None
    still: frozenset[Knots] = frozenset()
    calls: list[tuple[Knots | None, Any]] | None = None
    outside: list[Array] | None = None
    _trace: Any = None

    def time_of(self, t: Array) -> tuple[TwoFloats, Array]:
        """The time that `t` stands for, and by how much that may be off."""
        t = lax.stop_gradient(t)
        if self.step is None or t.dtype != self.step.h.dtype:
            return TwoFloats(t, jnp.zeros_like(t)), 2 * ulp_of(t)
        start, (high, low), h = lax.stop_gradient(self.step)
        offset = jnp.where(t == start, 0, t - start)
        blur = 2 * ulp_of(jnp.maximum(jnp.abs(t), jnp.abs(start)))
        # A stage of the scheme lies within the step, even if its time has been rounded out of it.
        is_coarse = blur > h / 8
        is_stage = (offset >= 0) & (offset < jnp.where(is_coarse, h + blur / 4, h - blur))
        offset = jnp.where(is_stage & is_coarse, jnp.minimum(offset, 0.75 * h), offset)
        exact = TwoFloats(high, low).plus(offset)
        return exact, jnp.where(is_stage, blur * 2.0**-19 if t.dtype == np.float32 else blur, blur)

    def note(self, outside: Array) -> None:
        if self.outside is not None and trace_state() == self._trace:
            self.outside.append(outside.any())


_READING = contextvars.ContextVar("reading", default=SignalReading())  # noqa: B039 (never changed)
# JAX would reuse the trace of a user's helper under `jit`. Its caches go by this number too.
_NUMBER, _NUMBERS = jax.make_user_context(0), itertools.count(1)
_any_signal = [False]


def note_new_signal() -> None:
    _any_signal[0] = True


def present_reading(knots: Knots | None, t: Any) -> SignalReading:
    """The one that holds for a call at `t`. With no `knots`, this says that t is the model's."""
    if (calls := (found := _READING.get()).calls) is not None:
        calls.append((knots, t))
    return found


@contextlib.contextmanager
def reading_signals(**changes: Any) -> Iterator[None]:
    """Inside this, signals are read with these `changes` to the present `SignalReading`."""
    token = _READING.set(dataclasses.replace(_READING.get(), _trace=trace_state(), **changes))
    try:
        with _NUMBER(next(_NUMBERS)):
            yield
    finally:
        _READING.reset(token)


@dataclasses.dataclass(frozen=True)
class SignalUse:
    """The knots of the signals that some code reads `at_t` itself, and `elsewhere`."""

    at_t: frozenset[Knots] = frozenset()
    elsewhere: frozenset[Knots] = frozenset()

    @classmethod
    def of(cls, trace_fn: Callable[[Array], Any]) -> "SignalUse":
        """`trace_fn(seed)` calls the code with `mock_arguments`."""
        calls: list[tuple[Knots | None, Any]] = []

        def trace(seed: Array) -> None:
            with reading_signals(calls=calls):
                trace_fn(seed)

        if _any_signal[0]:
            jax.eval_shape(trace, 0.0)
        times = {id(t) for knots, t in calls if knots is None}
        return cls(
            *(
                frozenset(k for k, t in calls if k and (id(t) in times) == is_at_t)
                for is_at_t in (True, False)
            )
        )

    def __bool__(self) -> bool:
        return bool(self.at_t or self.elsewhere)

    def __or__(self, other: "SignalUse") -> "SignalUse":
        return SignalUse(self.at_t | other.at_t, self.elsewhere | other.elsewhere)

    def check_covers(self, first: float, last: float, reader: str = "The run") -> None:
        for knots in self.at_t:
            if not knots.covers(first, last, 4e-16 * max(abs(first), abs(last))):
                raise ValueError(
                    f"{reader} reads a Signal from t={first:.12g} to {last:.12g}, but that has "
                    f"{knots}. {OUTSIDE_FIX}"
                )

    def breaks(self, t0: float, t1: float) -> np.ndarray:
        """t0, the times between at which a signal jumps or bends, and t1."""
        inner = np.sort(np.concatenate([[], *(knots.between(t0, t1) for knots in self.at_t)]))
        slack = max((knots.slack for knots in self.at_t), default=0)
        return np.concatenate([[t0], inner[np.diff(inner, prepend=-np.inf) > slack], [t1]])
