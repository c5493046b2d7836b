"""A few workloads, timed in turn with textbook JAX. A slow device fails nothing."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mvjax._commands.selftest import textbook
from mvjax._commands.selftest.comparison import Comparison, mean_of
from mvjax._compiler.runtime import device_of
from mvjax._equation.model import Model
from mvjax._solver.frontend import solve
from mvjax.models import Example1, Kuramoto

_DT, _ROUNDS = 2**-8, 3


class Timing(NamedTuple):
    """Medians, in nanoseconds for a particle and step, and the seconds of mvjax's first call."""

    workload: str
    steps: int
    mvjax_ns: float
    textbook_ns: float
    first_call_seconds: float


def run() -> Iterator[Comparison | Timing]:
    n, steps = (2**16, 256) if device_of(()).platform == "cpu" else (2**20, 2048)
    yield from _race(f"Example 1, N = {n:,}", Example1(), textbook.example1, (n,), steps)
    replicas = f"Example 1, {n // 64:,} replicas of 64"
    yield from _race(replicas, Example1(), textbook.example1, (n // 64, 64), steps)
    yield from _race(f"Kuramoto, N = {n:,}", Kuramoto(), textbook.kuramoto, (n,), steps)


def _race(
    name: str, model: Model, step: textbook.Step, shape: tuple[int, ...], steps: int
) -> Iterator[Comparison | Timing]:
    x0, key, replicas = jnp.zeros(shape), jax.random.key(0), shape[0] if shape[1:] else None
    start = x0 if replicas is None else x0[0]
    runs = (
        lambda: solve(model, start, t1=steps * _DT, dt=_DT, key=key, replicas=replicas).final,
        lambda: textbook.simulate(step, x0, steps, _DT, key),
    )
    (first_call, ours), (_, theirs) = map(_timed, runs)
    rounds = [[_timed(each)[0] for each in runs] for _ in range(_ROUNDS)]
    medians = (statistics.median(times) for times in zip(*rounds, strict=True))
    mvjax_ns, textbook_ns = (1e9 * seconds / (x0.size * steps) for seconds in medians)
    yield Timing(name, steps, mvjax_ns, textbook_ns, first_call)
    # Times are comparable only if both simulate the same law.
    gaps = np.cos(np.asarray(ours, float)) - np.cos(np.asarray(theirs, float))
    yield mean_of(f"{name}: E cos x, less the textbook's", gaps, 0.0)


def _timed(f: Callable[[], jax.Array]) -> tuple[float, jax.Array]:
    began = time.perf_counter()
    result = jax.block_until_ready(f())
    return time.perf_counter() - began, result
