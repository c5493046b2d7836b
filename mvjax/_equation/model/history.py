"""Where the particles were before a run began."""

import inspect
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from mvjax._base.settings import with_users_checks
from mvjax._compiler.usercode import TraceKey, UserFunction, trace_key_of, with_shared_lambdas
from mvjax._equation.model.leaves import state_tree_of
from mvjax._equation.model.model import Model
from mvjax._equation.model.shapes import Frame, Shapes
from mvjax._equation.model.signal_reads import SignalUse
from mvjax._equation.model.tracing import mock_arguments


class History(eqx.Module):
    """A user's `history`: a function of t and, if it `takes_start`, of the particle at t0."""

    f: Any
    takes_start: bool = eqx.field(static=True)
    trace_key: TraceKey = eqx.field(static=True, default=TraceKey())

    @classmethod
    def of(cls, given: Any, model: Model, frame: Frame) -> "History | None":
        if given is None:
            return None
        if not callable(given) or not (_takes(given, 1) or _takes(given, 2)):
            raise TypeError(
                "history must be a function of t, or of t and the particle at t0, or a mv.Signal. "
                "For a constant, write lambda t: 1.0."
            )
        plain = cls(given, not _takes(given, 1))
        trace_key = trace_key_of((plain, model), _trace, frame)
        return cls(with_shared_lambdas(given, trace_key, frame), plain.takes_start, trace_key)

    def at(self, model: Model, t: Array, start: Array) -> Array:
        """One flat particle. A leaf that the function leaves out is as at the start."""
        tree, f = state_tree_of(model), UserFunction("history", with_users_checks(self.f))
        value = f(t, *[tree.unflatten(start) if tree else start] * self.takes_start)
        if tree:
            return tree.updated(start, value, "What history returns")
        return Shapes("solve", jnp.shape(start), start.dtype).like_x("history", value)

    def signals(self, model: Model, frame: Frame) -> SignalUse:
        return SignalUse.of(lambda seed: _trace((self, model), seed, frame))


def _takes(f: Any, count: int) -> bool:
    try:
        inspect.signature(f).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # It has no signature.
        return count == 1
    return True


def _trace(both: tuple[History, Model], seed: Array, frame: Frame) -> Array:
    t, x, *_ = mock_arguments(seed, frame, both[1])
    return both[0].at(both[1], t, x)
