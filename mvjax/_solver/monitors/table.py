"""A table that is read at an index made from t, which rounding may send to the row before."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.numerics import ulp_of
from mvjax._base.trees import all_numbers
from mvjax._compiler.jaxpr import FlatJaxpr, with_indices_of
from mvjax._equation.measure import for_first_particle
from mvjax._equation.model import as_written, particle_model
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import Probe, SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History

_STEPS = 16  # In a row, from each sample on.
_THRESHOLD = 0.4


class TableMonitor(Monitor):
    cause = "table"
    shrinks_with_dt = True
    holds_after_blow_up = True

    def applies(self, run: RunInfo) -> bool:
        """A step that is a power of 2 has exact times."""
        is_exact = math.frexp(run.dt)[0] == 0.5
        return run.model.has_varying_index and run.model.depends_on_time and not is_exact

    def measure_sample(self, probe: Probe) -> Array:
        """In how many steps a new row changes a coefficient: within rounding of t, and at all."""
        mu = for_first_particle(probe.mu)
        model, x = particle_model(probe.dynamics.model, mu), probe.few.points[0]

        def coefficients(t: Array) -> Array:
            found = eqx.filter(as_written(model, t, x, mu, 0), eqx.is_array)
            return all_numbers([0, found], x.dtype)

        def changes(t: Array) -> Any:
            """Only the indices move, so that an interpolation shows no jump."""
            times = (
                t + jnp.array([-4, 4, 0, 0]) * ulp_of(t) + jnp.array([0, 0, -0.5, 0.5]) * probe.dt
            )
            jaxpr = FlatJaxpr.of(coefficients, t)
            early, late, before, after = jax.vmap(lambda s: with_indices_of(jaxpr, t, s)[0])(times)
            drift = jnp.abs(jnp.subtract(*map(coefficients, times[2:])))
            return jnp.abs(late - early), jnp.abs(after - before), drift + 64 * ulp_of(late)

        ts = (jnp.round(probe.t / probe.dt) + np.arange(1, _STEPS + 1, dtype=x.dtype)) * probe.dt
        at_once, in_step, usual = lax.map(changes, ts)
        least = usual.max(axis=0) / 4
        return jnp.stack([(a > least).any(axis=1).sum() for a in (at_once, in_step)]).astype(
            x.dtype
        )

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        return not measured.samples[:, 0].any()

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        at_once, in_step = measured.samples[:-1].sum(axis=0)
        share = jnp.minimum(at_once / jnp.maximum(in_step, 1), 1)
        first = jnp.argmax(measured.samples[:, 0] > 0)
        return ErrorEstimate(jnp.where(share > _THRESHOLD, share, 0), history.at[first])

    def message(self, error: ErrorReport) -> str:
        return (
            f"From t={error.t:.6g} on, the model reads a table at an index made from t. At "
            f"{error.size:.0%} of its rows that is within rounding of a whole number, so some are "
            "skipped or read late. Use mv.Signal(ts, table), which is exact, or round the index."
        )
