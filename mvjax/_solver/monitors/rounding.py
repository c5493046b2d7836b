"""What rounding the state to whole floats takes from each step's move."""

import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.numerics import ulp_of
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor
from mvjax._solver.monitors.probe import LocalError, Probe, SampleStats, particle_means
from mvjax._solver.monitors.propagation import (
    ErrorEstimate,
    History,
    error_in_moments,
    global_error,
)

_THRESHOLD = 0.02
_SHRINKAGE = 0.03  # A cloud has collapsed once its noise is this share of the loudest so far.


class RoundingMonitor(Monitor):
    cause = "rounding"

    def measure_sample(self, probe: Probe) -> tuple[LocalError, Array]:
        """The local error, and what is lost of moves under one float, which always fall short."""
        scheme, ulp, noise = probe.scheme, ulp_of(probe.x), probe.noise_moves
        moves, stages = probe.dt * jnp.add(*probe.coefficients.tamed_drifts), scheme.drift_stages
        unit = jnp.where(ulp > 0, ulp, 1)
        floats = moves / stages / unit
        lost = stages * ulp * jnp.where(jnp.abs(floats) < 2**20, floats - jnp.round(floats), 0)
        if not scheme.splits_noise:  # Noise that spans several floats dithers the bias away.
            lost *= jnp.exp(-2 * jnp.pi**2 * (noise / unit) ** 2 / stages)
        quantisation = ulp * ((stages + scheme.splits_noise) / 12) ** 0.5
        return particle_means(
            probe.local_errors(lost, jnp.minimum(quantisation, noise + jnp.abs(moves))),
            jnp.where(jnp.abs(floats) < 1, jnp.abs(lost), 0),
        )

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        local, stall = measured.samples
        bound = (local.bound(stats.spread) + stall / stats.spread) * steps
        return not stats.ever((bound > _THRESHOLD) | stats.is_narrow, after_start=True)

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """The larger of the errors in the law and in single paths."""
        (local, stall), stats = measured.samples, history.stats
        widest, loudest = (
            lax.cummax(jnp.where(history.valid[:, None], a, 0))
            for a in (history.spread, stats.noise_move)
        )
        # A cloud whose noise dies away with it ends as a point. Nobody needs its last digits.
        collapsed = stats.noise_move <= jnp.minimum(stats.ulp, _SHRINKAGE * loudest)
        spread = jnp.maximum(history.spread, collapsed * _SHRINKAGE * widest)
        together = history._replace(decay=history.law_decay)  # A stall may hold the whole law back.
        in_paths = global_error(together, stall / spread, spread, 1).max(axis=-1)
        in_law = error_in_moments(history, local, spread)
        return history.worst(jnp.maximum(in_law, in_paths), _THRESHOLD)

    def message(self, error: ErrorReport) -> str:
        return (
            f"Each step's move is spoilt by {error.dtype}'s rounding of x: the particles near "
            f"t={error.t:.6g} are off by {error.amount} of their spread or their travel. "
        ) + error.precision_advice("x from a nearer origin")
