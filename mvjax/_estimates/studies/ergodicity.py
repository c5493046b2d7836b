"""Does a model forget its start, and how fast?"""

import dataclasses
import math
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_count
from mvjax._base.drawable import Drawable
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.usercode import only_called_directly
from mvjax._equation.laws import flat_start, particle_shape
from mvjax._equation.model import Model, flattened
from mvjax._estimates.distances import wasserstein
from mvjax._estimates.studies.pairing import clouds_at, squared_gaps, times_on_grid
from mvjax._estimates.studies.replication import replicated
from mvjax._estimates.studies.statistics import Line, fit_line, jackknife
from mvjax._estimates.theorems import AssumptionReport, check_assumptions
from mvjax._solver.schemes import TamedEuler
from mvjax._solver.step import Scheme

_CLEAR_OF_FLOOR = 3


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Ergodicity(Drawable):
    """How two starts approach each other. Rates are those of squared distances, as in the paper.

    Attributes:
        ts: The times.
        distance: W2 between independent runs from the two starts.
        distance_stderr: Its standard error.
        floor: W2 between independent runs from one start.
        used: Which distances were fitted: those above three times the floor.
        rate: The λ in W2² ~ exp(-λt).
        rate_interval: Its 95% interval.
        coupling: The root-mean-square gap between paths from the two starts on shared noise.
            It bounds W2 from above and has no sampling floor.
        coupling_stderr: Its standard error.
        coupling_rate: The same λ for the coupling, fitted until rounding takes over.
        coupling_rate_interval: Its 95% interval.
        proven_rate: The paper's λ*, or None if Theorem 3.2 does not apply.
    """

    ts: np.ndarray
    distance: np.ndarray
    distance_stderr: np.ndarray
    floor: np.ndarray
    used: np.ndarray
    rate: float
    rate_interval: tuple[float, float]
    coupling: np.ndarray
    coupling_stderr: np.ndarray
    coupling_rate: float
    coupling_rate_interval: tuple[float, float]
    proven_rate: float | None

    def __repr__(self) -> str:
        proven = "none" if self.proven_rate is None else f"{self.proven_rate:.3g}"
        return (
            f"Ergodicity: W2 goes from {self.distance[0]:.3g} to {self.distance[-1]:.3g} at "
            f"t={self.ts[-1]:g}, where the sampling floor is {self.floor[-1]:.3g}\n"
            f"  rate of W2²:           {Line(self.rate, self.rate_interval)}\n"
            f"  rate on shared noise:  {Line(self.coupling_rate, self.coupling_rate_interval)}\n"
            f"  proven rate:           {proven}"
        )


@with_engine_settings
@only_called_directly
def ergodicity(
    model: Model,
    x0: PyTree,
    y0: Any,
    *,
    t1: float,
    dt: float,
    key: Array,
    n: int | None = None,
    scheme: Scheme = TamedEuler(),
    replicas: int = 8,
    times: int = 40,
    report: AssumptionReport | None = None,
    max_points: int = 300,
) -> Ergodicity:
    """Follow the distance between the laws from two starts, `x0` and `y0`.

    Args:
        model: The equation.
        x0: Particles, or a law together with `n`.
        y0: The other start, of the same size and dimension.
        t1: The final time.
        dt: The step.
        key: A JAX key.
        n: The number of particles to draw from a law.
        scheme: The time-stepping method.
        replicas: The independent systems that give the standard errors.
        times: About how many times to measure at. A fast decay needs a short `t1` or many.
        report: The source of the proven rate. The default runs `check_assumptions`.
        max_points: In two or more dimensions, W2 and its floor use this many particles of each run,
            as exact transport is slow.

    Returns:
        The distances against time, with their fitted rates and the proven one.

    Raises:
        ValueError: If the starts differ in their size or dimension.
        SimulationError: If a run fails, as in `solve`.

    Examples:
        >>> far = mv.Normal(5.0, 1.0)
        >>> study = mv.ergodicity(model, law, far, n=500, t1=1, dt=2**-5, times=4, key=key)
        >>> round(study.coupling_rate, 1)  # The means approach at the rate 1/2.
        1.0
    """
    (model, x0, _, tree), (y0, other) = flattened(model, x0), flat_start(y0)
    if tree != other:
        raise ValueError("x0 and y0 differ in their leaves. Match them.")
    ts, shape = times_on_grid(t1, dt, times), particle_shape(x0)
    if particle_shape(y0) != shape:
        raise ValueError(
            f"x0 has points of shape {shape}, but y0 {particle_shape(y0)}. Match them."
        )
    kept = slice(check_count("max_points", max_points) if math.prod(shape) > 1 else None)

    def between_replicas(x: np.ndarray, y: np.ndarray) -> list[float]:
        pairs = zip(x, np.roll(y, 1, axis=0), strict=True)
        return [float(wasserstein(a[kept], b[kept])) ** 2 for a, b in pairs]

    def measure(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if x.shape != y.shape:
            raise ValueError("x0 and y0 differ in their number of particles. Match them.")
        floor = np.add(between_replicas(x, x), between_replicas(y, y)) / 2
        rounding = (30 * np.finfo(x.dtype).eps) ** 2 * squared_gaps(x, 0 * x).mean(axis=1)
        return np.stack([between_replicas(x, y), floor, squared_gaps(x, y).mean(1), rounding], 1)

    def run(key: Array, count: int) -> np.ndarray:
        options = {"dt": dt, "n": n, "key": key, "scheme": scheme, "replicas": count}
        runs = [clouds_at(model, start, ts, **options) for start in (x0, y0)]
        return np.stack(list(map(measure, *runs)), axis=-1)

    samples = replicated(run, key, replicas)
    (distance, floor, coupling, rounding), errors = jackknife(samples, np.sqrt)
    used = np.logical_and.accumulate(distance > _CLEAR_OF_FLOOR * floor)
    laws = fit_line(ts, samples, lambda mean: -np.log(mean[0] - mean[1]), used)
    resolved = np.logical_and.accumulate(coupling > rounding)
    paths = fit_line(ts, samples, lambda mean: -np.log(mean[2]), resolved)
    report = report or check_assumptions(model, dim=math.prod(shape), key=key)
    return Ergodicity(
        *(ts, distance, errors[0], floor, used, laws.slope, laws.interval),
        *(coupling, errors[2], paths.slope, paths.interval, report.rates["lambda_star"]),
    )
