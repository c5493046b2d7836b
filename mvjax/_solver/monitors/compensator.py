"""How far the jumps' compensator is from ∫ γ ν(dz)."""

import functools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.numerics import root_mean_square, safe_root
from mvjax._equation.laws import Rule, Source
from mvjax._equation.measure import Measure
from mvjax._equation.model import FINE, Jumps, defines
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor
from mvjax._solver.monitors.probe import LocalError, Probe, SampleStats, standardise
from mvjax._solver.monitors.propagation import ErrorEstimate, History, error_in_moments

_THRESHOLD = 0.02
_CHECKED = 8  # The particles at which the quadrature is checked.


class CompensatorMonitor(Monitor):
    cause = "compensator"

    def measure_sample(self, probe: Probe) -> LocalError | None:
        """The local error, or None if the compensator is exact."""
        few = probe.sample.few(_CHECKED)
        errors = few.each(partial(_compensator_error, probe.dynamics.jumps, probe.t), probe.mu)
        if errors is None:
            return None
        x, lost = (a.reshape(len(errors), -1) for a in (few.points, probe.dt * errors))
        centre, _, standardised = standardise(x)
        return LocalError(lost.mean(axis=0), (lost * standardised).mean(axis=0), 0 * centre)

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        if measured.samples is None:
            return True
        bound = measured.samples.bound(stats.spread) * steps
        return not stats.ever(bound > _THRESHOLD / 2, after_start=True)

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        if measured.samples is None:
            return ErrorEstimate()
        errors = error_in_moments(history, measured.samples, history.spread)
        return history.worst(errors, _THRESHOLD)

    def message(self, error: ErrorReport) -> str:
        return (
            f"The compensator is not ∫ γ ν(dz): {error.effect_on_moments}. If the model has a "
            "compensator method, or the marks' law a quadrature, correct it, and put any other "
            "term in a drift. Otherwise no built-in rule suits this γ or law: write "
            "compensator(self, t, x, mu) in closed form, rate included."
        )


def _compensator_error(jumps: Jumps, t: Array, x: Array, mu: Measure) -> Array | None:
    """How far one particle's compensator is from that of a finer rule, or None if it is exact."""
    is_users = defines(jumps.model, "compensator")
    gap: Any = jumps.compensator(t, x, mu) if is_users else 0
    uncertainty, least, is_approximate = jnp.zeros_like(x), jnp.zeros_like(x), is_users
    for k, source in enumerate(jumps.sources):
        used = None if is_users or not source.compensated else jumps.mean_jump(k, t, x, mu)
        if not source.compensated or (used and used.exact):
            continue
        count, is_approximate = used and used.nodes, True
        nodes, weights, error = _reference(source, count)
        sizes = jax.vmap(functools.partial(jumps.size, k, t, x, mu))(jnp.asarray(nodes, x.dtype))
        weights, rate = (jnp.asarray(a, x.dtype) for a in (weights, source.intensity(t, x, mu)))
        value: Any = used.value if used else 0
        gap += rate * (value - weights @ sizes)
        bound = rate * error * root_mean_square((sizes.T * safe_root(weights * len(weights))).T)
        if count:  # Two fine rules are alike, and may agree by chance.
            least += bound / 4
        else:
            uncertainty += bound
    return (
        jnp.copysign(jnp.maximum(jnp.abs(gap) - uncertainty, least), gap)
        if is_approximate
        else None
    )


def _reference(source: Source, count: int | None) -> Rule:
    """A rule that shares no nodes with the one in use, and is finer."""
    if source.is_finite:
        return source.fine_rule(0)
    if count == FINE or not source.has_gauss_rule:
        return source.fine_rule(3 * FINE // 2 + 8)
    return source.fine_rule(768)
