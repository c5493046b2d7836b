"""The paper's settings, and the measurements that several figures share."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from mvjax._equation.laws import Laplace, Law, Normal, Uniform
from mvjax._equation.model import Model
from mvjax._estimates.distances import sampling_floor, wasserstein
from mvjax._estimates.studies import mean_and_error
from mvjax._solver.frontend import solve

STEP, REFERENCE_STEP, END = 2**-8, 2**-12, 10.0
STEP_LABELS = ("$Δ = 2^{-8}$", "$Δ = 2^{-12}$")

# Stationary variances: of the equation, by its Fokker-Planck equation, and of tamed Euler at
# STEP, by the fixed point of its one-step kernel.
EXACT_VARIANCE = {"Example1": 0.187706, "Example2": 0.112091, "Example3": 0.220263}
SCHEME_VARIANCE = {"Example1": 0.194250, "Example2": 0.114947}

_FLOORS = 3  # Two samples of one law rarely lie further apart than this many floors.


@dataclasses.dataclass(frozen=True)
class Claim:
    """What the paper says, and what was measured."""

    claim: str
    measured: str
    holds: bool
    numbers: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Outcome:
    """`draw` fills a matplotlib Figure of `size` inches."""

    claims: list[Claim]
    size: tuple[float, float]
    draw: Callable[[Any], None]
    note: str = ""


def starts(dim: int) -> dict[str, Law]:
    one = 1.0 if dim == 1 else np.ones(dim)
    power = "" if dim == 1 else "²"
    return {
        f"N(0, 1){power}": Normal(0 * one, one),
        f"U(−3, 3){power}": Uniform(-3 * one, 3 * one),
        f"Laplace(0, 1){power}": Laplace(0 * one, one),
    }


def from_each_start(
    model: Model, dim: int, ts: Sequence[float], key: Array
) -> dict[str, np.ndarray]:
    """`(S, N[, d])` particles by start, on independent noise."""
    run = partial(solve, model, n=2000, t1=END, dt=STEP, noise_dt=STEP, save_at=ts)
    return {
        name: np.asarray(run(law, key=jax.random.fold_in(key, k)).xs)
        for k, (name, law) in enumerate(starts(dim).items())
    }


def beside_reference(model: Model, n: int, key: Array) -> dict[str, np.ndarray]:
    """The final particles at the paper's step and at its reference step, on shared noise."""
    run = partial(solve, model, model.initial_law(), n=n, t1=END, noise_dt=REFERENCE_STEP, key=key)
    return {
        label: np.asarray(run(dt=dt).final)
        for label, dt in zip(STEP_LABELS, (STEP, REFERENCE_STEP), strict=True)
    }


def same_law(claim: str, clouds: Sequence[np.ndarray], key: Array) -> Claim:
    """The largest W2 between the clouds, beside what sampling alone gives."""
    gaps = [float(wasserstein(a, b)) for a, b in itertools.combinations(clouds, 2)]
    floor = sampling_floor(clouds[0], key=key, repeats=16 if clouds[0].ndim == 1 else 2)
    measured = f"W2 {'≤' if len(gaps) > 1 else '='} {max(gaps):.3f}, sampling floor {floor:.3f}"
    return Claim(claim, measured, max(gaps) < _FLOORS * floor, {"w2": gaps, "floor": floor})


def stationary_variance(model: Model, cloud: np.ndarray, key: Array) -> Claim:
    """Runs the cloud on, as one snapshot of 2000 particles cannot show a bias of 3%."""
    name, ts = type(model).__name__, np.arange(1.0, 129.0)
    xs = np.asarray(solve(model, cloud, t1=ts[-1], dt=STEP, noise_dt=STEP, save_at=ts, key=key).xs)
    blocks = xs.reshape(*xs.shape[:2], -1)[..., 0].var(axis=1, ddof=1).reshape(32, -1).mean(axis=1)
    (value, error), exact = mean_and_error(blocks), EXACT_VARIANCE[name]
    return Claim(
        f"{name}: the scheme's invariant law is near the true one (variance within √Δ = 6%)",
        f"variance {value:.4f} ± {error:.4f}, exact {exact:.4f} ({value / exact - 1:+.1%})",
        bool(abs(value / exact - 1) < STEP**0.5),
        {
            "variance": float(value),
            "stderr": float(error),
            "exact": exact,
            "exact_for_the_scheme": SCHEME_VARIANCE.get(name),
        },
    )
