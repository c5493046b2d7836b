"""Reverse mode through a linear model, for which Euler's moments have a closed form."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mvjax._commands.selftest.comparison import Comparison, mean_of
from mvjax._compiler.runtime import compiler_options
from mvjax._equation.measure import Measure
from mvjax._solver.frontend import solve
from mvjax.models import MeanFieldOU

_N, _STEPS, _KEYS = 2**14, 32, 32
_AT = {"a": -1.0, "b": 0.5, "sigma": 0.5, "rate": 2.0, "mark_scale": 0.5}


def _simulated(parameters: dict[str, Any], key: jax.Array) -> jax.Array:
    model, x0 = MeanFieldOU(**parameters), np.ones(_N)
    return solve(model, x0, t1=1.0, dt=1 / _STEPS, key=key, observe=_mean_plus_variance).observed[0]


def _mean_plus_variance(t: jax.Array, mu: Measure) -> jax.Array:
    return mu.mean() + mu.var()


def _exact(a: complex, b: complex, sigma: complex, rate: complex, mark_scale: complex) -> complex:
    memory = sum((1 + a / _STEPS) ** (2 * k) for k in range(_STEPS)) / _STEPS
    return (1 + (a + b) / _STEPS) ** _STEPS + (sigma**2 + rate * mark_scale**2) * memory


def run() -> Iterator[Comparison]:
    slope = jax.jit(jax.grad(_simulated), compiler_options=compiler_options())
    found = [slope(_AT, jax.random.key(seed)) for seed in range(_KEYS)]
    for name, value in _AT.items():
        known = _exact(**_AT | {name: complex(value, 1e-20)}).imag / 1e-20  # A complex step.
        yield mean_of(f"d(mean + variance) / d {name}", [each[name] for each in found], known)
