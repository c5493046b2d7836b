"""`Signal`: a function of time that comes from data."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mvjax._base.autodiff import tangent_only
from mvjax._base.checks import check_real, is_traced
from mvjax._base.numerics import array_namespace
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.runtime import error_if
from mvjax._compiler.usercode import is_called_by_engine
from mvjax._equation.model.knots import Knots
from mvjax._equation.model.signal_reads import OUTSIDE_FIX, note_new_signal, present_reading


class Signal(eqx.Module):
    """Input from data. Call it at a time, as in `drive(t)`. It may be a model's field.

    A step that begins at one of its times reads that time's value, however far from 0 that is.
    Adaptive steps and `expectation` end their steps at its times.

    Args:
        ts: Increasing times, evenly spaced or not. With "hold" there may be one more than there are
            values, at which the last value ends.
        values: A number or an array for each time. They are traced, differentiable and fittable.
        between: "hold" keeps each value until the next time, and "linear" joins them by lines.

    Examples:
        >>> drive = mv.Signal([0.0, 1.0, 3.0], [4.0, 0.0, 2.0], between="linear")
        >>> print(drive(2.0))
        1.0
    """

    values: Any
    between: str = eqx.field(static=True)
    _knots: Knots = eqx.field(static=True)

    @with_engine_settings
    def __init__(self, ts: Any, values: Any, between: Literal["hold", "linear"] = "hold") -> None:
        if between not in {"hold", "linear"}:
            raise ValueError(f"between={between!r}. Pass 'hold' or 'linear'.")
        self.between, self._knots = between, Knots.of(ts)
        given = values if isinstance(values, Array) else array_namespace(values).asarray(values)
        floats = check_real("Signal's values", given, fix="Leave out the times that have none.")
        self.values = given if between == "hold" else floats
        rows, times = (given.shape or (0,))[0], len(self.ts)
        if rows not in {times, times - (between == "hold")}:
            raise ValueError(
                f"Signal has {times} times, but its values have shape {given.shape}. Pass one row "
                "for each time."
            )
        note_new_signal()

    @property
    def ts(self) -> np.ndarray:
        """The times, in float64."""
        return self._knots.times

    @with_engine_settings
    def __call__(self, t: ArrayLike) -> Array:
        """The value at a time, or a row for each of several.

        Raises:
            ValueError: If a time lies outside `ts`.
        """
        if not is_traced(t):
            return self._value(*self._located(np.asarray(check_real("t", t))))
        t, reading = jnp.asarray(t, jnp.result_type(t, 1.0)), present_reading(self._knots, t)
        if self._knots in reading.still:
            return self._value(*[jnp.zeros(t.shape, int)] * 2)
        index, share, outside = self._knots.locate(*reading.time_of(t))
        if self.between == "linear":  # `locate` has no derivative in t, so it is added here.
            gaps = jnp.asarray(np.diff(self.ts), t.dtype)
            share = share + tangent_only(t) / gaps.at[index].get(mode="clip")
        value = self._value(index, share)
        if reading.is_strict:
            reading.note(outside)
            is_float = jnp.issubdtype(value.dtype, jnp.floating)
            return jnp.where(self._like(outside), jnp.nan, value) if is_float else value
        # The engine also tries a model at times that are no part of the run.
        return value if is_called_by_engine() else error_if(value, outside.any(), self._refuse)

    def _located(self, t: np.ndarray) -> tuple[Any, Any]:
        ts, blur = self.ts, np.minimum(2 * np.spacing(np.abs(t)), np.diff(self.ts).min() / 4)
        if not (is_inside := self._knots.covers(t, t, blur)).all():
            self._refuse(f" at t={t[~is_inside].flat[0]:.12g}")
        index = np.maximum(np.searchsorted(ts, t + (self._knots.slack + blur), "right") - 1, 0)
        return index, np.maximum(t - ts[index], 0) / np.append(np.diff(ts), np.inf)[index]

    def _value(self, index: Any, share: Any) -> Array:
        rows = jnp.asarray(self.values)
        here = rows.at[index].get(mode="clip")
        if self.between == "hold":
            return here
        step = rows.at[index + 1].get(mode="clip") - here
        return here + self._like(jnp.asarray(share, step.dtype)) * step

    def _like(self, per_time: Array) -> Array:
        """An array with an entry for each time asked for, ready to broadcast against the values."""
        return per_time.reshape(per_time.shape + (1,) * (np.ndim(self.values) - 1))

    def _refuse(self, when: str = "") -> None:
        raise ValueError(f"A Signal with {self._knots} was read{when} outside them. {OUTSIDE_FIX}")
