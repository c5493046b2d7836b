"""Compare a fast method's forces with exact sums, at a few particles of the whole cloud.

A sample would not show how far the cloud reaches. The threshold and the messages are with the
methods themselves, which also warn when they are used outside a run.
"""

import contextlib
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.numerics import array_namespace
from mvjax._compiler.usercode import traced_afresh
from mvjax._equation.measure import (
    FORCE_TOLERANCE,
    Approximation,
    CellList,
    MeasureLog,
    ParticleMesh,
    RecordingMeasure,
    error_of,
    for_params,
    mesh_message,
    radius_message,
)
from mvjax._equation.model import as_written, particle_model
from mvjax._solver.monitors.monitor import CloudProbe, ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History


class _ForceMonitor(Monitor):
    """Checks each call of `mu.convolve` with this `method`, by the model or by `observe`."""

    method: ClassVar[type[Approximation]]
    reads_start = True

    def applies(self, run: RunInfo) -> bool:
        return run.model.measure.uses(self.method) or run.observer.uses(self.method)

    def reads_cloud(self, run: RunInfo) -> bool:
        return True

    def measure_cloud(self, probe: CloudProbe) -> Array:
        """`(calls, 2)`: the root mean squares of each call's error, and of its exact forces."""
        log, ensemble, t = MeasureLog(), probe.mu._ensemble, probe.t
        mu = RecordingMeasure(ensemble, log)
        params = tuple(ensemble.shard.pick(a, 0) for a in ensemble.context.particle_params)
        first = for_params(mu, params)
        with traced_afresh():
            as_written(particle_model(probe.tamed.dynamics.model, first), t, mu.mean(), first, 0)
            if probe.observe is not None:
                probe.observe(t, mu)
        rows = [jnp.zeros(2, ensemble.x.dtype)]
        for method, weighted, kernel in log.convolutions:
            # A kernel that was made inside the user's own loop cannot be called out here.
            with contextlib.suppress(jax.errors.UnexpectedTracerError):
                if isinstance(method, self.method):
                    rows.append(error_of(method, weighted, kernel))
        return jnp.stack(rows)

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        return not _relative_errors(measured.clouds).max() > FORCE_TOLERANCE

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        at_start, at_end = _relative_errors(measured.clouds)
        size = jnp.maximum(at_start, at_end)
        step = jnp.where(at_end > at_start, history.at[-1], 0)
        return ErrorEstimate(jnp.where(size > FORCE_TOLERANCE, size, 0), step)


def _relative_errors(measured: Array) -> Array:
    """At the start and at the end. Forces may come to balance, so the larger one is the unit."""
    errors, forces = measured[..., 0], measured[..., 1]
    shares = array_namespace(measured).nan_to_num(errors / forces.max(axis=0), posinf=0)
    return shares.max(axis=(1, 2))


class MeshMonitor(_ForceMonitor):
    """A `ParticleMesh` whose grid is too coarse for the kernel."""

    cause = "mesh"
    method = ParticleMesh

    def message(self, error: ErrorReport) -> str:
        return mesh_message(error.size, f" at t={error.t:.6g}")


class RadiusMonitor(_ForceMonitor):
    """A `CellList` whose kernel goes on beyond the radius."""

    cause = "radius"
    method = CellList

    def message(self, error: ErrorReport) -> str:
        return radius_message(error.size, f" at t={error.t:.6g}")
