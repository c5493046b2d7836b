"""What rounding t to the run's dtype does to the coefficients and to the save times."""

import contextlib
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.numerics import root_mean_square, ulp_of
from mvjax._equation.model import reading_signals
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import Probe
from mvjax._solver.monitors.propagation import ErrorEstimate, History

_THRESHOLD = 0.05
_FLOATS = 4


class ClockMonitor(Monitor):
    cause = "clock"
    holds_after_blow_up = True

    def applies(self, run: RunInfo) -> bool:
        gap = np.spacing(run.frame.dtype.type(max(abs(run.t0), abs(run.t1))))
        return bool(gap > run.dt / 4 or self.measure_inputs(run))

    def measure_sample(self, probe: Probe) -> Array:
        """`(2, values)`: how much each coefficient changes from t to its next float, and its size.

        A multiple of t may round to one value for a few floats in a row, so several are tried.
        """

        def coefficients(t: Array) -> Array:
            return probe.few.each(partial(probe.all_coefficients, t), probe.mu)

        floats = np.arange(_FLOATS + 1, dtype=probe.x.dtype)
        exact = probe.tamed.info.signals.at_t  # They are read at more digits than t has.
        with reading_signals(still=exact) if exact else contextlib.nullcontext():
            values = lax.map(coefficients, probe.t + floats * ulp_of(probe.t))
        changes = root_mean_square(jnp.diff(values, axis=0).swapaxes(0, 1))
        return jnp.stack([changes.max(axis=0), root_mean_square(values[0])])

    def measure_inputs(self, run: RunInfo) -> np.floating:
        """How far rounding moves the save times, if `observe` or `sol.ts` gets rounded ones."""
        dtype, times = run.frame.dtype, run.save_times
        returns_them = not run.is_direct and len(times) > 1
        matters = not can_hold(dtype, times, run.t0) and (returns_them or run.observes_time())
        return dtype.type(_rounding_of(times, run.t0, dtype) if matters else 0)

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        change, size = jnp.nan_to_num(measured.samples).mean(axis=0)
        # A time is off by up to half a float.
        error = jnp.nan_to_num(change / jnp.maximum(size, change) / 2).max()
        return history.worst(jnp.maximum(error, measured.inputs) + 0 * history.at, _THRESHOLD)

    def message(self, error: ErrorReport) -> str:
        return (
            f"{error.dtype} cannot tell the times near t={error.t:.6g} apart: what depends on t is "
            f"off by {error.amount}. "
        ) + error.precision_advice("t from the run's start, so that t0=0")


def can_hold(dtype: np.dtype, times: np.ndarray, t0: float) -> bool:
    """Whether `dtype` tells a run's save times apart well enough."""
    return _rounding_of(times, t0, dtype) < _THRESHOLD


def _rounding_of(times: np.ndarray, t0: float, dtype: np.dtype) -> float:
    """How far rounding moves the times, as a share of their mean gap, and at most 1."""
    gap = (times[-1] - min(t0, times[0])) / len(times)
    return float(min(np.abs(times - times.astype(dtype)).max() / gap, 1)) if gap > 0 else 0.0
