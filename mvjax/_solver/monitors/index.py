"""An index past the end of an array, for which JAX silently reads the nearest entry."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import Probe, SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History


class IndexMonitor(Monitor):
    cause = "index"
    holds_after_blow_up = True

    def applies(self, run: RunInfo) -> bool:
        return run.model.has_varying_index

    def measure_sample(self, probe: Probe) -> Array:
        """The share of the particles for which an index is out of range."""
        found = probe.sample.each(partial(probe.dynamics.reads_past_an_end, probe.t), probe.mu)
        return found.mean(dtype=probe.x.dtype)

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        return not stats.ever(measured.samples > 0)

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """The first sample that has any. No step begins at the end, so the last does not count."""
        shares = jnp.where(history.valid & (history.at < history.at[-1]), measured.samples, 0)
        first = jnp.argmax(shares > 0)
        return ErrorEstimate(shares[first], history.at[first])

    def message(self, error: ErrorReport) -> str:
        return (
            f"By t={error.t:.6g}, the model indexes past an array's end for {error.amount} of the "
            "particles, and JAX uses the nearest entry. Lengthen the array, or if that entry is "
            "meant, say so with jnp.clip on the index."
        )
