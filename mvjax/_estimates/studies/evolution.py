"""Errors and moments against time, to see whether they stay bounded."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_count, check_positive
from mvjax._base.drawable import Drawable
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.usercode import only_called_directly
from mvjax._equation.model import Model, flattened
from mvjax._estimates.studies.pairing import (
    clouds_at,
    finer_step,
    first_particles,
    larger_size,
    squared_gaps,
    times_on_grid,
)
from mvjax._estimates.studies.replication import replicated
from mvjax._estimates.studies.statistics import Line, fit_line, jackknife
from mvjax._solver.schemes import TamedEuler
from mvjax._solver.step import Scheme


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evolution(Drawable):
    """A quantity against time.

    Attributes:
        quantity: What `values` are, in words.
        ts: The times.
        values: The quantity at each time.
        stderr: Its standard error, from independent replicas.
        slope: Its linear trend over the second half of the run. A bounded quantity's is near 0.
        slope_interval: The trend's 95% interval.
        intercept: The trend line at t = 0.
    """

    quantity: str
    ts: np.ndarray
    values: np.ndarray
    stderr: np.ndarray
    slope: float
    slope_interval: tuple[float, float]
    intercept: float

    def __repr__(self) -> str:
        peak = self.values.argmax()
        return (
            f"Evolution of {self.quantity}\n"
            f"  largest: {self.values[peak]:.3e} ± {self.stderr[peak]:.1e} at t={self.ts[peak]:g}\n"
            f"  last:    {self.values[-1]:.3e} ± {self.stderr[-1]:.1e} at t={self.ts[-1]:g}\n"
            f"  trend over the second half: {Line(self.slope, self.slope_interval)}"
        )


@with_engine_settings
@only_called_directly
def strong_error_in_time(
    model: Model,
    x0: PyTree,
    *,
    t1: float,
    dt: float,
    key: Array,
    n: int | None = None,
    scheme: Scheme = TamedEuler(),
    replicas: int = 8,
    reference_dt: float | None = None,
    times: int = 40,
) -> Evolution:
    """The mean-square error from the step, against time.

    Args:
        model: The equation.
        x0: Particles, or a law together with `n`.
        t1: The final time.
        dt: The step.
        key: A JAX key.
        n: The number of particles to draw from a law.
        scheme: The time-stepping method.
        replicas: The independent systems that give the standard errors.
        reference_dt: The step of the run taken as exact. The default is `dt / 8`.
        times: About how many times to measure at.

    Returns:
        The values, with their standard errors and their late trend.

    Raises:
        ValueError: If `reference_dt` is not below `dt`, or does not divide it.
        SimulationError: If a run fails, as in `solve`.

    Examples:
        >>> study = mv.strong_error_in_time(model, law, n=500, t1=1, dt=2**-5, times=4, key=key)
        >>> study.ts.tolist()
        [0.0, 0.25, 0.5, 0.75, 1.0]
    """
    ts, fine = times_on_grid(t1, dt, times), finer_step(dt, reference_dt, 8)

    def gaps(**options: Any) -> Iterator[np.ndarray]:
        runs = [clouds_at(model, x0, ts, n=n, dt=h, noise_dt=fine, **options) for h in (dt, fine)]
        return map(squared_gaps, *runs)

    return _follow(f"the mean-square error at Δ = {dt:g}", ts, gaps, key, scheme, replicas)


@with_engine_settings
@only_called_directly
def chaos_error_in_time(
    model: Model,
    x0: PyTree,
    *,
    t1: float,
    dt: float,
    n: int,
    key: Array,
    scheme: Scheme = TamedEuler(),
    replicas: int = 64,
    reference_n: int | None = None,
    times: int = 40,
) -> Evolution:
    """The mean-square error from having only `n` particles, against time.

    Args:
        model: The equation.
        x0: A law, or at least `reference_n` particles.
        t1: The final time.
        dt: The step.
        n: The number of particles to judge.
        key: A JAX key.
        scheme: The time-stepping method.
        replicas: The independent systems that give the standard errors.
        reference_n: The size of the system taken as exact. The default is `16 * n`.
        times: About how many times to measure at.

    Returns:
        The values, with their standard errors and their late trend.

    Raises:
        ValueError: If the reference is not larger than `n`.
        SimulationError: If a run fails, as in `solve`.

    Examples:
        >>> study = mv.chaos_error_in_time(
        ...     model, law, n=10, reference_n=500, t1=1, dt=2**-5, times=4, key=key
        ... )
        >>> bool(study.values[-1] > study.values[0] == 0)  # The two start alike.
        True
    """
    model, x0, *_ = flattened(model, x0)
    ts, sizes = times_on_grid(t1, dt, times), (check_count("n", n), larger_size(x0, n, reference_n))

    def gaps(**options: Any) -> Iterator[np.ndarray]:
        runs = [clouds_at(model, ts=ts, dt=dt, **first_particles(x0, k), **options) for k in sizes]
        return map(squared_gaps, *runs)

    return _follow(f"the mean-square error at N = {n}", ts, gaps, key, scheme, replicas)


@with_engine_settings
@only_called_directly
def moments_in_time(
    model: Model,
    x0: PyTree,
    *,
    t1: float,
    dt: float,
    key: Array,
    n: int | None = None,
    scheme: Scheme = TamedEuler(),
    replicas: int = 8,
    p: float = 2,
    times: int = 40,
) -> Evolution:
    """The moment E|x|^p against time.

    Args:
        model: The equation.
        x0: Particles, or a law together with `n`.
        t1: The final time.
        dt: The step.
        key: A JAX key.
        n: The number of particles to draw from a law.
        scheme: The time-stepping method.
        replicas: The independent systems that give the standard errors.
        p: The moment's order, above 0.
        times: About how many times to measure at.

    Returns:
        The values, with their standard errors and their late trend.

    Raises:
        ValueError: If `p`, `t1` or `dt` is not positive.
        SimulationError: If a run fails, as in `solve`.

    Examples:
        >>> study = mv.moments_in_time(model, law, n=500, t1=1, dt=2**-5, times=4, key=key)
        >>> print(study.values[[0, -1]].round(1))
        [1.  0.6]
    """
    ts, p = times_on_grid(t1, dt, times), check_positive("p", p)

    def powers(**options: Any) -> Iterator[np.ndarray]:
        for x in clouds_at(model, x0, ts, paired=False, n=n, dt=dt, **options):
            yield np.linalg.norm(x.astype(float), axis=-1) ** p

    return _follow(f"E|x|^{p:g}", ts, powers, key, scheme, replicas)


def _follow(
    quantity: str,
    ts: np.ndarray,
    per_particle: Callable[..., Iterator[np.ndarray]],
    key: Array,
    scheme: Scheme,
    replicas: int,
) -> Evolution:
    def run(key: Array, count: int) -> np.ndarray:
        rows = per_particle(key=key, scheme=scheme, replicas=count)
        return np.stack([row.mean(axis=1) for row in rows], axis=1)

    samples = replicated(run, key, replicas)
    line = fit_line(ts, samples, np.asarray, ts >= ts[-1] / 2)
    values, stderr = jackknife(samples, np.asarray)
    return Evolution(quantity, ts, values, stderr, *line)
