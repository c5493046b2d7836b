"""A jump in Stratonovich noise, where Itô's correction is a point mass that no derivative shows."""

import jax.numpy as jnp
from jax import Array, lax

from mvjax._equation.measure import Measure
from mvjax._equation.model import columns_of
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import Probe, SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History

_THRESHOLD = 0.05
_REACH = 0.25  # In spreads: how far from a particle its noise is searched.
_HALVINGS = 16


class DiscontinuityMonitor(Monitor):
    cause = "discontinuity"

    def applies(self, run: RunInfo) -> bool:
        return run.model.is_stratonovich

    def measure_sample(self, probe: Probe) -> Array:
        """The largest jump in a column of g or g0 along itself, as a share of its larger side.

        Each particle searches one column by bisection. A jump in any other direction, as between
        two regimes, needs no correction.
        """
        dynamics, t = probe.dynamics, probe.t
        unit = jnp.where(probe.spread > 0, probe.spread, jnp.inf)
        noises = [dynamics.diffusion, *[dynamics.common_diffusion] * dynamics.has_common_noise]

        def largest_jump(x: Array, mu: Measure, number: Array) -> Array:
            box = dynamics.box(mu)

            def column_at(point: Array) -> Array:
                y = box.wrapped(point).reshape(x.shape)
                columns = jnp.concatenate([columns_of(g(t, y, mu), y) for g in noises])
                return columns[number % len(columns)].ravel()

            def size(column: Array) -> Array:
                return jnp.abs(column / unit).max()

            def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                points, values = ends
                value = column_at(middle := (points[0] + points[1]) / 2)
                is_first = size(value - values[0]) > size(value - values[1])
                moved = (jnp.arange(2) == is_first)[:, None]
                return jnp.where(moved, middle, points), jnp.where(moved, value, values)

            here = column_at(x.ravel())
            reach = jnp.nan_to_num(_REACH * here / size(here))
            points = x.ravel() + jnp.stack([-reach, reach])
            values = lax.map(column_at, points)
            last = lax.fori_loop(0, _HALVINGS, halve, (points, values))[1]
            share = size(last[1] - last[0]) / size(jnp.concatenate([values, last]))
            is_inside = ~(
                box.excludes(box.wrapped(points[0])) | box.excludes(box.wrapped(points[1]))
            )
            return jnp.where(is_inside & jnp.isfinite(share), share, 0)

        return probe.sample.each(largest_jump, probe.mu, jnp.arange(len(probe.x))).max()

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        return not stats.ever(measured.samples > _THRESHOLD)

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """The density goes as 1 / g² by Itô's rule and 1 / g by Stratonovich's, so it errs as g."""
        jumps = jnp.where(
            history.valid & ~history.stats.is_narrow.all(axis=-1), measured.samples, 0
        )
        worst = jnp.argmax(jumps)
        return ErrorEstimate(jumps[worst] * (jumps[worst] > _THRESHOLD), history.at[worst])

    def message(self, error: ErrorReport) -> str:
        return (
            f"The Stratonovich noise jumps at a point that particles are near at t={error.t:.6g}. "
            f"It acts there as Itô's would, so the density on one side is off by {error.amount}. "
            "Smooth the jump over a width w, as tanh(x / w) does, and choose dt below (w / g)² / "
            "10."
        )
