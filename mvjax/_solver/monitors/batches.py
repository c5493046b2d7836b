"""The noise that `RandomBatch` adds to the particles."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mvjax._base.numerics import root_mean_square
from mvjax._base.trees import take_last
from mvjax._equation.measure import Measure, RandomBatch
from mvjax._equation.model import SampleMeasure
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import LocalError, Probe
from mvjax._solver.monitors.propagation import ErrorEstimate, History, error_in_moments

_THRESHOLD = 0.1


class BatchesMonitor(Monitor):
    cause = "batches"
    shrinks_with_dt = True

    def applies(self, run: RunInfo) -> bool:
        return run.model.measure.uses(RandomBatch)

    def measure_sample(self, probe: Probe) -> LocalError:
        def extra_move(x: Array, mu: Measure, partner: Array) -> Array:
            drift = partial(probe.dynamics.mean_field_drift, probe.t, x)
            return probe.dt * (drift(_BatchedMeasure(mu, partner)) - drift(mu)).ravel()

        partners = 7 * jnp.arange(len(probe.x))
        noise = root_mean_square(probe.sample.each(extra_move, probe.mu, partners))
        return LocalError(0 * noise, 0 * noise, noise)

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        errors = error_in_moments(history, measured.samples, history.spread)
        return history.worst(errors, _THRESHOLD)

    def message(self, error: ErrorReport) -> str:
        return (
            f"RandomBatch's noise changes the answer: {error.effect_on_moments}. Raise its size, "
            "or lower dt."
        )


class _BatchedMeasure(SampleMeasure):
    """A sample's measure, whose `RandomBatch` sums have a run's noise, drawn from one `partner`."""

    partner: Array

    def __init__(self, mu: Any, partner: Array) -> None:
        self._ensemble, self.whole, self.partner = mu._ensemble, mu.whole, partner

    def convolve(self, kernel: Any, x: ArrayLike, *, growth: float = 0, method: Any = None) -> Any:
        exact = super().convolve(kernel, x, method=method)
        if not isinstance(method, RandomBatch):
            return exact
        ensemble = self._ensemble
        y, weight = take_last((ensemble.x, ensemble.weights), self.partner % ensemble.shard.n)
        one = ensemble.weigh(self._tamed(kernel, 0)(jnp.asarray(x, y.dtype) - y), weight)
        return exact + (one - exact) / method.size**0.5
