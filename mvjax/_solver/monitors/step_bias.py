"""The step's error in the law, whatever the scheme and whatever its cause.

A cheap bound clears a step that is far shorter than all that the model does. Any other step is
judged by pilots, in `step_search`.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.messages import rounded_down
from mvjax._base.numerics import centre_and_spread
from mvjax._equation.measure import CellList, MeasureUse, ParticleMesh
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor, PilotProbe, RunInfo
from mvjax._solver.monitors.probe import Probe, SampleStats, particle_means
from mvjax._solver.monitors.propagation import ErrorEstimate, History
from mvjax._solver.monitors.sample_buffer import SAMPLED_PARTICLES, sample_steps
from mvjax._solver.monitors.step_search import THRESHOLD, search_steps
from mvjax._solver.step import is_written_by_user

_HIGHER_ORDER = " scheme=mv.TamedWeak2() may allow a longer step, if it takes the model."


class Pace(NamedTuple):
    """How much happens in one step, apart from what the mean Jacobian shows."""

    rate: Array  # The share by which the coefficients change. Infinite if a sample cannot tell.
    withheld: Array  # The share of a move that taming withholds.


class StepMonitor(Monitor):
    cause = "step"
    shrinks_with_dt = True
    runs_pilot = True

    def applies(self, run: RunInfo) -> bool:
        is_small = run.frame.n <= SAMPLED_PARTICLES
        return run.allows_pilot and (is_small or not needs_all_particles(run.model.measure))

    def measure_sample(self, probe: Probe) -> Pace:
        found, info, dt = probe.coefficients, probe.tamed.info, probe.dt
        is_own_scheme = is_written_by_user(probe.scheme, "step")
        has_more_than_x = info.has_functionals or info.delays or info.has_selection
        if info.depends_on_time or info.noise_depends_on_law or has_more_than_x or is_own_scheme:
            return Pace(jnp.full_like(dt, jnp.inf), 0 * dt)
        drift = jnp.add(*found.drifts)
        variations = centre_and_spread(jnp.stack([dt * drift, probe.noise_moves], axis=1))[1]
        by_drift, by_noise = jnp.where(probe.stats.is_narrow, 0, variations / probe.spread)
        # A jump may change x by twice its size, as a flip does.
        jumps = 2 * info.jumps_depend_on_x * sum(s.rate for s in probe.dynamics.jumps.sources)
        lost, whole, lost_noise = particle_means(
            jnp.abs(drift - jnp.add(*found.tamed_drifts)), jnp.abs(drift), 1 - found.noise_taming
        )
        withheld = jnp.where(whole > 0, lost / whole, 0) + lost_noise
        return Pace((by_drift + by_noise**2).max() + jumps * dt, withheld.max())

    def measure_pilot(self, probe: PilotProbe) -> ErrorEstimate:
        local, rest, *_ = probe.stats.jacobians
        rate = jnp.nan_to_num(jnp.abs(local + rest[:, 0])[1:].sum(axis=-1).max())
        return search_steps(probe, jnp.where(probe.stats.valid[-1], rate, jnp.nan))

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        """Euler's step gets a share of its move wrong, which is half of its rate.

        Such errors add up for as long as the drift remembers them. Gershgorin's circles bound that.
        """
        if measured.pilot is not None:
            return not measured.pilot.size
        (local, rest, _, bend), pace = stats.jacobians, measured.samples
        slopes = local[:, None] + rest
        symmetric = (slopes + slopes.swapaxes(2, 3)) / 2
        diagonal = symmetric.diagonal(axis1=2, axis2=3)
        decay = np.maximum(-2 * diagonal - np.abs(symmetric).sum(axis=3), 1e-12).min(axis=(1, 2))
        rate = np.maximum(np.abs(slopes).sum(axis=3).max(axis=(1, 2)) + bend, pace.rate)
        wrong = (rate / 2 + pace.withheld) * np.maximum(rate, 1 / steps)
        fading = decay * np.diff(sample_steps(round(steps)), prepend=0)
        error = 0.0
        for added, faded in zip(-np.expm1(-fading) / decay * wrong, fading, strict=True):
            if not (error := error * np.exp(-faded) + added) < THRESHOLD:
                return False
        return True

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        return measured.pilot or ErrorEstimate()

    def message(self, error: ErrorReport) -> str:
        other = "" if error.scheme == "TamedWeak2" else _HIGHER_ORDER
        return (
            f"The step dt={error.dt:g} is too long for {error.scheme}: near t={error.t:.6g} the "
            f"mean or the spread is off by {error.amount}. Choose "
            f"dt={rounded_down(error.detail * error.dt):g} or less.{other}"
        )

    def is_symptom(self, causes: Collection[str], scheme: str) -> bool:
        """Any other cause may be what the pilot has seen, and names a better fix."""
        return len(causes) > 1


def needs_all_particles(use: MeasureUse) -> bool:
    """Whether fewer particles would make a system of another kind, or one that costs no less."""
    counts_them = not use.calls.isdisjoint({"n", "particles", "neighbours"})
    return counts_them or use.uses(CellList) or use.uses(ParticleMesh)
