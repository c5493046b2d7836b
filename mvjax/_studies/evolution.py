"""Errors and moments against time, to see whether they stay bounded."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from mvjax._base.checks import check_count, check_positive
from mvjax._base.drawable import Drawable
from mvjax._model.model import Model
from mvjax._schemes.scheme import Scheme
from mvjax._schemes.tamed_euler import TamedEuler
from mvjax._studies.pairing import (
    clouds_at,
    finer_step,
    first_particles,
    larger_size,
    squared_gaps,
    times_on_grid,
)
from mvjax._studies.replication import replicated
from mvjax._studies.statistics import Line, fit_line, jackknife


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


def strong_error_in_time(
    model: Model,
    x0: Any,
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
    """The mean-square error from the step, at about `times` times.

    `reference_dt` is the step of the run taken as exact. The default is `dt / 8`.
    """
    ts, fine = times_on_grid(t1, dt, times), finer_step(dt, reference_dt, 8)

    def gaps(**options: Any) -> Iterator[np.ndarray]:
        runs = [clouds_at(model, x0, ts, n=n, dt=h, noise_dt=fine, **options) for h in (dt, fine)]
        return map(squared_gaps, *runs)

    return _follow(f"the mean-square error at Δ = {dt:g}", ts, gaps, key, scheme, replicas)


def chaos_error_in_time(
    model: Model,
    x0: Any,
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
    """The mean-square error from having only `n` particles, at about `times` times.

    `reference_n` is the size of the system taken as exact. The default is `16 * n`.
    """
    ts, sizes = times_on_grid(t1, dt, times), (check_count("n", n), larger_size(x0, n, reference_n))

    def gaps(**options: Any) -> Iterator[np.ndarray]:
        runs = [clouds_at(model, ts=ts, dt=dt, **first_particles(x0, k), **options) for k in sizes]
        return map(squared_gaps, *runs)

    return _follow(f"the mean-square error at N = {n}", ts, gaps, key, scheme, replicas)


def moments_in_time(
    model: Model,
    x0: Any,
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
    """The moment E|x|^p, at about `times` times."""
    ts, p = times_on_grid(t1, dt, times), check_positive("p", p)

    def powers(**options: Any) -> Iterator[np.ndarray]:
        for x in clouds_at(model, x0, ts, n=n, dt=dt, **options):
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
