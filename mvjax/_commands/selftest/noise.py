"""Brownian motion and jumps, read from runs that have no drift."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from mvjax._commands.selftest.comparison import Comparison, mean_of, same
from mvjax._compiler.runtime import as_accelerator, device_of, is_cpu_target
from mvjax._solver.frontend import device_mesh, solve
from mvjax._solver.noise import threefry
from mvjax.models import MeanFieldOU

_N, _STEPS = 2**16, 64
_ROUNDING = 1e-4  # Of a sum of that many increments, in float32.
# Key, counter and bits, from the test vectors of Random123 (Salmon, Moraes, Dror and Shaw).
_VECTOR = (0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)


def _run(x0: PyTree = None, t1: float = 1.0, mesh: Any = None, **parameters: float) -> Any:
    model = MeanFieldOU(**{"a": 0.0, "b": 0.0, "sigma": 0.0, "rate": 0.0} | parameters)
    x0 = np.zeros(_N) if x0 is None else x0
    return solve(model, x0, t1=t1, dt=1 / _STEPS, key=jax.random.key(0), mesh=mesh)


def brownian() -> Iterator[Comparison]:
    key, counter, bits = (tuple(np.array(words, np.uint32)) for words in _VECTOR)
    found = np.array(jax.jit(threefry)(key, counter), np.int64)
    yield same("the cipher, against its published bits", found, bits, 0.0)

    half, end = (np.asarray(_run(t1=t1, sigma=1.0).final, float) for t1 in (0.5, 1.0))
    yield mean_of("E B(1)", end, 0.0)
    yield mean_of("E B(1)^2", end**2, 1.0)
    yield mean_of("E B(1/2) (B(1) - B(1/2))", half * (end - half), 0.0)
    yield mean_of("E of the product of neighbours' B(1)", end[1:] * end[:-1], 0.0)
    step = np.asarray(_run(t1=1 / _STEPS, sigma=1.0).final, float) * math.sqrt(_STEPS)
    yield mean_of("an increment's chance of passing 1 s.d.", abs(step) > 1, math.erfc(0.5**0.5))

    both = {"sigma": 1.0, "rate": 0.5}
    whole, resumed = _run(**both).final, _run(_run(t1=0.25, **both), **both).final
    yield same("a continued run, against one run", resumed, whole, _ROUNDING)
    if (elsewhere := _other_program()) is not None:
        with elsewhere:
            other = _run(**both).final
        yield same("a GPU's program, against a CPU's", other, whole, _ROUNDING)
    if jax.device_count() > 1:
        shared = _run(mesh=device_mesh(), **both).final
        yield same(f"{jax.device_count()} devices, against one", shared, whole, _ROUNDING)


def _other_program() -> contextlib.AbstractContextManager[Any] | None:
    """A context that runs the other backend's program: a GPU's on a CPU, and a CPU's on a GPU."""
    if is_cpu_target(device_of(())):
        return as_accelerator()
    with contextlib.suppress(RuntimeError):
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    return None


def jumps() -> Iterator[Comparison]:
    """Counts of jumps at rates that each take another path on a GPU.

    The last is too high for blocks.
    """
    for rate in (0.5, 12.0, 192.0):
        compensated = _run(rate=rate, mark_mean=1.0, mark_scale=0.0).final
        counts, where = np.rint(np.asarray(compensated, float) + rate), f"at rate {rate:g}"
        yield mean_of(f"the mean count {where}", counts, rate)
        yield mean_of(f"the counts' variance {where}", (counts - rate) ** 2, rate)
    summed = np.asarray(_run(rate=12.0, mark_mean=0.3, mark_scale=0.4).final, float)
    yield mean_of("the mean of compensated jumps", summed, 0.0)
    yield mean_of("their variance", summed**2, 12 * (0.3**2 + 0.4**2))
