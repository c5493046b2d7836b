"""Particles with inertia that rest on a reflecting wall, because it does not turn them round."""

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._equation.measure import Measure
from mvjax._equation.model import Box, Reflect, Side
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import Probe, SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History

_THRESHOLD = 0.02


class VelocityMonitor(Monitor):
    cause = "velocity"

    def applies(self, run: RunInfo) -> bool:
        return run.model.has_wall(Reflect) and run.frame.shape not in {(), (1,)}

    def measure_sample(self, probe: Probe) -> Array | None:
        """The share of particles that their velocity presses against a wall.

        A position's velocity is another coordinate whose sign reverses its drift. An angle is none.
        """
        dynamics, dim = probe.dynamics, len(probe.centre)
        if not _silent_on_velocity(dynamics.box()):
            return None
        flips = 1 - 2 * jnp.eye(dim, dtype=probe.x.dtype)
        may_be_velocity = (flips > 0) & ~dynamics.box().periods().wraps[:, None]

        def is_stuck(x: Array, mu: Measure, drift: Array, noise_move: Array) -> Array:
            flipped = jax.vmap(lambda y: probe.tamed.drift(probe.t, y, mu))(flips * x)
            reverses = jnp.abs(flipped + drift) < jnp.abs(drift) / 100
            has_inertia = (reverses & may_be_velocity).any(axis=0)
            has_inertia &= noise_move < probe.dt * jnp.abs(drift)
            pressed = [
                side.part(has_inertia & (side.inward * drift < 0))
                & (side.depth(x) <= side.part(noise_move))
                for side in _silent_on_velocity(dynamics.box(mu))
            ]
            return jnp.concatenate(pressed).any()

        drifts = jnp.add(*probe.coefficients.tamed_drifts)
        stuck = probe.sample.each(is_stuck, probe.mu, drifts, probe.noise_moves)
        return stuck.mean(dtype=probe.x.dtype)

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        return measured.samples is None or not stats.ever(measured.samples > _THRESHOLD)

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """The worst moment counts, as the particles never make up the time."""
        if measured.samples is None:
            return ErrorEstimate()
        shares = jnp.where(history.valid & (history.at > 0), measured.samples, 0)
        worst = jnp.argmax(shares)
        return ErrorEstimate(shares[worst] * (shares[worst] > _THRESHOLD), history.at[worst])

    def message(self, error: ErrorReport) -> str:
        return (
            f"Near t={error.t:.6g}, {error.amount} of the particles are stuck to a reflecting "
            "wall, because their velocity still points into it. To make them bounce, name each "
            "position's velocity: mv.Reflect(low, high, velocity={0: 1}) reverses x[1] at a hit in "
            "x[0]. If they are meant to stick, pass velocity={}."
        )


def _silent_on_velocity(box: Box) -> list[Side]:
    return [s for s in box.reflecting if isinstance(s.wall, Reflect) and s.wall.velocity is None]
