"""Run the monitors: measure each one's local errors, and make the table of global ones."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._compiler.runtime import filter_jit
from mvjax._equation.measure import Measure
from mvjax._equation.model import Sample
from mvjax._solver.monitors.monitor import Measurements, Monitor
from mvjax._solver.monitors.probe import Probe, SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History, Timeline
from mvjax._solver.monitors.registry import MONITORS
from mvjax._solver.step import Scheme, TamedCoefficients


def measure_samples(
    monitors: Sequence[Monitor],
    scheme: Scheme,
    tamed: TamedCoefficients,
    n: int,
    ts: Array,
    samples: Sample,
    observe: Callable[[Array, Measure], PyTree] | None,
) -> tuple[SampleStats, list[PyTree]]:
    """Probe a run of `n` particles at its `samples`, which were taken at the times `ts`."""

    def measure(item: tuple[Array, Sample]) -> tuple[SampleStats, list[PyTree]]:
        t, sample = item
        # A slot that the run never reached holds NaN, which a callback or a check in the model
        # must not see. The start is probed in its place.
        is_filled = jnp.isfinite(sample.points).all()
        sample = jax.tree.map(lambda a, every: jnp.where(is_filled, a, every[0]), sample, samples)
        probe = Probe(scheme, tamed, n, t, sample, samples, observe)
        stats = probe.stats._replace(valid=probe.stats.valid & is_filled)
        return stats, [monitor.measure_sample(probe) for monitor in monitors]

    return lax.map(measure, (ts, samples))


def finds_nothing(monitor: Monitor, found: Measurements, stats: SampleStats, steps: float) -> bool:
    """Whether the monitor's estimate is sure to be small. Most runs end here.

    The `stats` and what was `found` on the samples are NumPy's arrays.
    """
    rest = jax.tree.map(np.asarray, found._replace(samples=None))
    with np.errstate(all="ignore"):
        found = rest._replace(samples=found.samples)
        return bool(stats.valid[-1] and monitor.is_negligible(found, stats, steps))


def no_errors(dtype: np.dtype) -> np.ndarray:
    """The table of a run in which nothing was found."""
    return np.zeros((len(MONITORS), len(ErrorEstimate._fields)), dtype)


@partial(filter_jit, fast_compile=True)
def estimate_errors(
    monitors: Sequence[Monitor],
    measured: Sequence[Measurements],
    scheme: Scheme,
    stats: SampleStats,
    timeline: Timeline,
) -> Array:
    """The table with an `ErrorEstimate` in each row, for all of `MONITORS` in their order."""
    history = History.of(scheme, stats, timeline)
    rows = dict.fromkeys(MONITORS, jnp.array(ErrorEstimate()))
    for monitor, own in zip(monitors, measured, strict=True):
        row = jnp.array(monitor.estimate(own, history))
        rows[monitor] = row if monitor.holds_after_blow_up else jnp.where(history.blew_up, 0, row)
    return jnp.stack([*rows.values()]).astype(history.at.dtype)
