"""Compare a mesh's forces with exact sums, at a few particles of the real cloud."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mvjax._measure.approximation import Kernel
from mvjax._measure.ensemble import Ensemble
from mvjax._measure.measure import Measure
from mvjax._measure.particle_mesh import ParticleMesh, mesh_error


class _Audited(Measure):
    note: Callable[[Any], None] = eqx.field(static=True)

    def __init__(self, ensemble: Ensemble, note: Callable[[Any], None]) -> None:
        self._ensemble, self.note = ensemble, note

    def convolve(self, kernel: Kernel, x: Any, *, growth: float = 0, method: Any = None) -> Any:
        if isinstance(method, ParticleMesh):
            self.note((method, self._tamed(kernel, 0)))
        return super().convolve(kernel, x)  # Nothing reads it, so the compiler drops it.


def audit(use: Callable[[Measure], Any], mu: Measure) -> Array:
    """For each mesh that `use` asks `mu` for, the error of its forces and their size."""
    asked: list[tuple[ParticleMesh, Kernel]] = []
    use(_Audited(mu._ensemble, asked.append))
    rows = [jnp.zeros(2, mu.mean().dtype)]
    for method, kernel in asked:
        try:
            rows.append(mesh_error(method, mu._ensemble, kernel))
        except jax.errors.UnexpectedTracerError:  # The kernel was made inside the user's own loop.
            continue
    return jnp.stack(rows)
