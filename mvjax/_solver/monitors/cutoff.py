"""What is lost when the jumps below a cutoff are replaced by a Gaussian."""

import functools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.numerics import safe_root
from mvjax._equation.measure import Measure
from mvjax._equation.model import Jumps
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor
from mvjax._solver.monitors.probe import LocalError, Probe, SampleStats
from mvjax._solver.monitors.propagation import (
    ErrorEstimate,
    History,
    error_in_moments,
    global_error,
)

_THRESHOLD = 0.05


class SmallJumps(NamedTuple):
    """What a Gaussian leaves out of the small jumps in a time h. All are lengths."""

    mean: Array
    noise: Array
    skew: Array  # The cube root of the third cumulant.
    tails: Array  # The fourth root of the fourth.


class CutoffMonitor(Monitor):
    cause = "cutoff"

    def measure_sample(self, probe: Probe) -> SmallJumps | None:
        """The local error, or None if no Gaussian stands in for small jumps."""
        error_at = partial(_small_jumps_error, probe.dynamics.jumps, probe.t, h=probe.dt)
        errors = probe.few.each(error_at, probe.mu)
        return jax.tree.map(lambda a: a.reshape(len(a), -1).mean(axis=0), errors)

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        return measured.samples is None

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """The errors in the mean and the variance, half the skewness, and a third the kurtosis."""
        if (small := measured.samples) is None:
            return ErrorEstimate()
        spread = history.spread
        errors = [
            error_in_moments(history, LocalError(small.mean, 0 * small.mean, small.noise), spread),
            global_error(history, (small.skew / spread) ** 3 / 2, spread, 3).max(axis=-1),
            global_error(history, (small.tails / spread) ** 4 / 3, spread, 4).max(axis=-1),
        ]
        return history.worst(jnp.stack(errors).max(axis=0), _THRESHOLD)

    def message(self, error: ErrorReport) -> str:
        return (
            "Jumps below the cutoff are not like the Gaussian that stands in for them: near "
            f"t={error.t:.6g} one of the first four moments is off by {error.amount}. Pass a "
            "smaller cutoff= to the Lévy measure, or leave it out and lower dt."
        )


def _small_jumps_error(
    jumps: Jumps, t: Array, x: Array, mu: Measure, h: Array
) -> SmallJumps | None:
    """One particle's error.

    The Gaussian has the variance that the jumps would have for a linear γ.
    """
    if not jumps.small:
        return None
    parts = []
    for k in jumps.small:
        source = jumps.sources[k]
        nodes, masses = (jnp.asarray(a, x.dtype) for a in source.small_rule())
        sizes = jax.vmap(functools.partial(jumps.size, k, t, x, mu), out_axes=-1)(nodes)
        linear = jumps.slope(k, t, x, mu)[..., None] * nodes
        parts.append((sizes, linear, h * masses, h * masses * (1 - source.compensation)))
    sizes, linear, masses, free = (jnp.concatenate(a, axis=-1) for a in zip(*parts, strict=True))
    unit = jnp.maximum(jnp.abs(sizes).max(axis=-1), jnp.abs(linear).max(axis=-1))
    sizes, linear = (a / jnp.where(unit > 0, unit, 1)[..., None] for a in (sizes, linear))
    return SmallJumps(
        mean=unit * ((sizes - linear) @ free),
        noise=unit * safe_root(jnp.abs((sizes**2 - linear**2) @ masses)),
        skew=unit * jnp.cbrt(sizes**3 @ masses),
        tails=unit * safe_root(sizes**4 @ masses, 4),
    )
