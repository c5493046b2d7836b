"""What a scheme's taming withholds of the drift and the noise."""

from collections.abc import Collection

import jax.numpy as jnp
from jax import Array

from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor
from mvjax._solver.monitors.probe import LocalError, Probe, SampleStats, particle_means
from mvjax._solver.monitors.propagation import ErrorEstimate, History, error_in_moments

# At unit scale the paper's tamer withholds a few percent of the drift, and more in the first
# moments of a wide start. So the first tenth of a run has a higher threshold.
_THRESHOLD, _EARLY_THRESHOLD, _EARLY = 0.2, 0.6, 0.1
_HARMLESS_SHARE = 0.28  # Withholding less only slows the clock a little, however long the run.
_CHANCE = 0.4  # How much of the noise between two samples may show in their moments.
_AT_REST = 5.0  # The relaxation times after which a cloud has forgotten its start.


class TamingMonitor(Monitor):
    cause = "taming"
    shrinks_with_dt = True

    def measure_sample(self, probe: Probe) -> tuple[Array, LocalError]:
        """The largest share that is withheld of b1, the other drift or the noise, and its error."""
        (drifts, tamed_drifts, _, noise, factor), dt = probe.coefficients, probe.dt
        withheld = [*map(jnp.subtract, drifts, tamed_drifts), noise * (1 - factor**2)]
        lost, lost_noise = dt * (withheld[0] + withheld[1]), noise * jnp.sqrt(dt * (1 - factor**2))
        parts, wholes, local = particle_means(
            [*map(jnp.abs, withheld)],
            [*map(jnp.abs, drifts), noise],
            probe.local_errors(lost, lost_noise),
        )
        return jnp.nan_to_num(jnp.stack(parts) / jnp.stack(wholes)).max(axis=0), local

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        return not stats.ever(measured.samples[0] > _HARMLESS_SHARE, after_start=True)

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        share, local = measured.samples
        local = LocalError(*(jnp.where(share > _HARMLESS_SHARE, part, 0) for part in local))
        threshold = jnp.where(history.at < _EARLY * history.at[-1], _EARLY_THRESHOLD, _THRESHOLD)
        errors = error_in_moments(history, local, history.spread)
        return history.worst(jnp.maximum(errors, _error_of_lag(history, share)), threshold)

    def message(self, error: ErrorReport) -> str:
        effect = f"{error.scheme}'s taming changes the answer: {error.effect_on_moments}"
        if error.scheme == "TamedEuler":
            return (
                f"{effect}. Its formula takes x and t to be in units near 1. Use "
                "scheme=mv.TamedWeak2(), whose taming has no unit, or mv.SemiImplicit() if that "
                "one warns or refuses the model."
            )
        other = "" if error.scheme == "SemiImplicit" else ", or use scheme=mv.SemiImplicit()"
        return f"At dt={error.dt:g}, {effect}. Lower dt{other}."

    def is_symptom(self, causes: Collection[str], scheme: str) -> bool:
        """The other schemes tame only where the drift is too stiff for them."""
        return "stiffness" in causes and scheme != "TamedEuler"


def _error_of_lag(history: History, share: Array) -> Array:
    """How far the cloud is behind, beside how far it goes at its present speed in all its time.

    To withhold a `share` of the drift is to lose that share of the time. After a far start that is
    nothing beside the whole way, but much beside what is left of it, until the cloud comes to rest.
    """
    stats, steps, valid = history.stats, history.steps, history.valid[:, None]
    lag = jnp.cumsum(jnp.where(valid & (share > _HARMLESS_SHARE), share * steps, 0), axis=0)
    change = jnp.maximum(
        *(jnp.abs(jnp.diff(a, axis=0, prepend=a[:1])) for a in (stats.centre, stats.spread))
    )
    chance = _CHANCE * jnp.minimum(stats.spread, stats.noise_move * jnp.sqrt(steps))
    speed = jnp.maximum(change - chance, 0) / jnp.maximum(steps, 1)
    at = history.at[:, None]
    errors = jnp.nan_to_num(lag * speed / jnp.maximum(stats.spread, at * speed))
    return jnp.where(history.decay * (at - lag) < _AT_REST, errors, 0).max(axis=-1)
