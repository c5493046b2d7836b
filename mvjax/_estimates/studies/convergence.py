"""How the error falls with the step and with the number of particles."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_count, check_positive
from mvjax._base.drawable import Drawable
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.usercode import only_called_directly
from mvjax._equation.laws import particle_shape
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model, flattened
from mvjax._estimates.studies.pairing import (
    check_resolution,
    clouds_at,
    finer_step,
    first_particles,
    larger_size,
    rounding_floor,
    squared_gaps,
    times_on_grid,
)
from mvjax._estimates.studies.replication import as_rows, replicated
from mvjax._estimates.studies.statistics import Line, Statistic, fit_line, jackknife, mean_and_error
from mvjax._solver.frontend import solve
from mvjax._solver.loop import Observer
from mvjax._solver.monitors import measuring_step_error
from mvjax._solver.schemes import TamedEuler, accurate_scheme, weak_order
from mvjax._solver.step import Scheme


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Convergence(Drawable):
    """An error against the step or the number of particles.

    Attributes:
        quantity: What `error` is, in words.
        variable: "dt" or "n".
        sizes: The steps or the numbers of particles.
        error: The error at each size.
        stderr: Its standard error, from independent replicas.
        used: Which points were fitted: those over two standard errors above 0.
        slope: The slope of log error against log size. A mean-square error's is twice the order.
        slope_interval: Its 95% interval. It covers sampling, and not a bend in the curve.
        intercept: The fitted log error at size 1.
        theory: The rate that theory gives at each size, up to a constant.
        theory_label: That rate as a formula.
    """

    quantity: str
    variable: str
    sizes: np.ndarray
    error: np.ndarray
    stderr: np.ndarray
    used: np.ndarray
    slope: float
    slope_interval: tuple[float, float]
    intercept: float
    theory: np.ndarray
    theory_label: str

    def __repr__(self) -> str:
        rows = [
            f"  {self.variable}={size:<11g} {error:.3e} ± {stderr:.1e}{'' if used else '  (noise)'}"
            for size, error, stderr, used in zip(
                self.sizes, self.error, self.stderr, self.used, strict=True
            )
        ]
        slope = f"  slope {Line(self.slope, self.slope_interval)}; theory: {self.theory_label}"
        return "\n".join([f"Convergence of the {self.quantity}", *rows, slope])


@with_engine_settings
@only_called_directly
def strong_error(
    model: Model,
    x0: PyTree,
    *,
    t1: float,
    dts: Sequence[float],
    key: Array,
    n: int | None = None,
    scheme: Scheme = TamedEuler(),
    replicas: int = 8,
    reference_dt: float | None = None,
    sup: bool = False,
) -> Convergence:
    """The mean-square error of paths against the step, on shared noise.

    Args:
        model: The equation.
        x0: Particles, or a law together with `n`.
        t1: The final time.
        dts: The steps to judge. `reference_dt` must divide them.
        key: A JAX key.
        n: The number of particles to draw from a law.
        scheme: The time-stepping method.
        replicas: The independent systems that give the standard errors.
        reference_dt: The step of the run taken as exact. The default is `min(dts) / 8`.
        sup: Whether to take each path's largest error over time, in place of that at `t1`. The
            supremum runs over the grid of the largest step.

    Returns:
        The error at each step, and its slope, which is twice the strong order.

    Raises:
        ValueError: If `dts` has under two steps, or `reference_dt` does not divide them.
        SimulationError: If a run fails, as in `solve`.

    Examples:
        >>> study = mv.strong_error(model, law, n=500, t1=1, dts=[2**-4, 2**-5], key=key)
        >>> round(study.slope)  # With additive noise, Euler's strong order is 1.
        2
    """
    steps = checked_sizes("dts", dts)
    fine = finer_step(steps, reference_dt, 8)
    ts = times_on_grid(t1, steps.max(), 2**31)[1:] if sup else np.array([t1], float)
    floors = []

    @measuring_step_error()
    def run(key: Array, count: int) -> np.ndarray:
        options = {"n": n, "key": key, "scheme": scheme, "replicas": count, "noise_dt": fine}
        runs = [clouds_at(model, x0, ts, dt=dt, **options) for dt in (fine, *steps)]
        worst: Any = 0.0
        for reference, *clouds in zip(*runs, strict=True):
            worst = np.maximum(worst, [squared_gaps(x, reference) for x in clouds])
        floors.append(rounding_floor(reference, t1 / fine))
        return worst.mean(axis=-1).T

    quantity = "mean-square error, " + ("largest over time" if sup else f"at t = {t1:g}")
    samples, power = replicated(run, key, replicas), 2 * scheme.strong_order
    check_resolution(samples.mean(axis=0), max(floors))
    return study_of(quantity, "dt", steps, samples, np.abs, steps**power, f"Δ^{power:g}")


@with_engine_settings
@only_called_directly
def weak_error(
    model: Model,
    x0: PyTree,
    *,
    t1: float,
    dts: Sequence[float],
    key: Array,
    n: int | None = None,
    scheme: Scheme = TamedEuler(),
    replicas: int = 8,
    reference_dt: float | None = None,
    observe: Observer | None = None,
    exact: Any = None,
) -> Convergence:
    """The error of an expectation at `t1` against the step.

    Args:
        model: The equation.
        x0: Particles, or a law together with `n`.
        t1: The final time.
        dts: The steps to judge.
        key: A JAX key.
        n: The number of particles to draw from a law.
        scheme: The time-stepping method.
        replicas: The independent systems that give the standard errors.
        reference_dt: The step of the run taken as exact, which uses TamedWeak2 if it can, on shared
            noise. The default is `min(dts) / 4`.
        observe: As in `solve`. The default is E|x|². Several numbers give a Euclidean error.
        exact: The true value of `observe`, if you know it. It replaces the reference run.

    Returns:
        The error at each step, and its slope, which is the weak order.

    Raises:
        ValueError: If `dts` has under two steps, or `exact` does not match `observe`.
        SimulationError: If a run fails, as in `solve`.

    Examples:
        >>> study = mv.weak_error(model, law, n=500, t1=1, dts=[2**-4, 2**-5], key=key)
        >>> round(study.slope)
        1
    """
    steps, (model, x0, observe, _) = checked_sizes("dts", dts), flattened(model, x0, observe)
    fine = finer_step(steps, reference_dt, 4) if exact is None else None

    @measuring_step_error()
    def run(key: Array, count: int) -> np.ndarray:
        simulate = partial(solve, model, x0, n=n, t1=t1, key=key, replicas=count, noise_dt=fine)

        def seen(dt: float, scheme: Scheme) -> np.ndarray:
            sol = simulate(dt=dt, scheme=scheme, observe=observe or _second_moment)
            return as_rows(sol.observed, count).astype(float)

        values = np.stack([seen(dt, scheme) for dt in steps], axis=1)
        if fine is not None:
            return values - seen(fine, accurate_scheme(model, particle_shape(x0)))[:, None]
        return values - exact_row(exact, values.shape[-1])

    samples, power = replicated(run, key, replicas), weak_order(scheme, model)
    quantity = f"weak error at t = {t1:g}"
    return study_of(quantity, "dt", steps, samples, length, steps**power, f"Δ^{power:g}")


@with_engine_settings
@only_called_directly
def chaos_error(
    model: Model,
    x0: PyTree,
    *,
    t1: float,
    dt: float,
    ns: Sequence[int],
    key: Array,
    scheme: Scheme = TamedEuler(),
    replicas: int = 64,
    reference_n: int | None = None,
    reference_dt: float | None = None,
) -> Convergence:
    """Propagation of chaos: the mean-square error of paths against the number of particles.

    `theory` is the paper's bound φ(N). A model that interacts through expectations beats it,
    with the rate 1 / N.

    Args:
        model: The equation.
        x0: A law, or at least `reference_n` particles.
        t1: The final time.
        dt: The step.
        ns: The numbers of particles to judge.
        key: A JAX key.
        scheme: The time-stepping method.
        replicas: The independent systems that give the standard errors.
        reference_n: The size of the system taken as exact. The default is `16 * max(ns)`. It holds
            the smaller systems' particles, so a size near theirs steepens the slope.
        reference_dt: Its step. Leave it equal to `dt`, or the step's error hides the particles'.

    Returns:
        The error at each size, and its slope.

    Raises:
        ValueError: If `ns` has under two sizes, or the reference is not larger than them.
        SimulationError: If a run fails, as in `solve`.

    Examples:
        >>> study = mv.chaos_error(model, law, t1=1, dt=2**-5, ns=[10, 500], key=key)
        >>> round(study.slope)
        -1
    """
    model, x0, *_ = flattened(model, x0)
    sizes = np.array([check_count("ns", n) for n in checked_sizes("ns", ns)])
    large, fine, ts = larger_size(x0, sizes, reference_n), reference_dt or dt, np.array([t1], float)
    floors = []

    def run(key: Array, count: int) -> np.ndarray:
        def final(n: int, dt: float) -> np.ndarray:
            options = {"key": key, "scheme": scheme, "replicas": count, "noise_dt": fine}
            return next(clouds_at(model, ts=ts, dt=dt, **first_particles(x0, n), **options))

        reference = final(large, fine)
        floors.append(rounding_floor(reference, t1 / fine))
        return np.stack([squared_gaps(final(n, dt), reference).mean(axis=1) for n in sizes], 1)

    theory = chaos_rate(sizes, math.prod(particle_shape(x0)))
    samples = replicated(run, key, replicas)
    check_resolution(samples.mean(axis=0), max(floors))
    return study_of(f"mean-square error, at t = {t1:g}", "n", sizes, samples, np.abs, *theory)


def chaos_rate(n: np.ndarray, dim: int) -> tuple[np.ndarray, str]:
    """The paper's φ(N), and its formula."""
    if dim < 4:
        return n**-0.5, "φ(N) = N^-0.5"
    if dim == 4:
        return n**-0.5 * np.log(n), "φ(N) = N^-0.5 log N"
    return n ** (-2 / dim), f"φ(N) = N^-{2 / dim:.2g}"


def exact_row(exact: Any, count: int) -> np.ndarray:
    if (row := as_rows(exact, 1)).size != count:
        raise ValueError(f"exact has {row.size} numbers, but observe gives {count}. Match them.")
    return row


def length(gaps: np.ndarray) -> np.ndarray:
    return np.linalg.norm(gaps, axis=-1)


def _second_moment(t: Array, mu: Measure) -> Array:
    return mu.expect(lambda x: (x**2).sum())


def checked_sizes(name: str, values: Any) -> np.ndarray:
    sizes = np.asarray(check_positive(name, values), float)
    if sizes.ndim != 1 or len(np.unique(sizes)) < 2:
        raise ValueError(f"{name}={values} gives no slope. Pass a list of two or more values.")
    return sizes


def study_of(
    quantity: str,
    variable: str,
    sizes: np.ndarray,
    samples: np.ndarray,
    size_of: Statistic,
    theory: np.ndarray,
    label: str,
) -> Convergence:
    error, stderr = jackknife(samples, size_of)
    used = error > 2 * size_of(mean_and_error(samples)[1])
    line = fit_line(np.log(sizes), samples, lambda mean: np.log(size_of(mean)), used)
    return Convergence(quantity, variable, sizes, error, stderr, used, *line, theory, label)
