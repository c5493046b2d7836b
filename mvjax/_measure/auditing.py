"""Compare a fast method's forces with exact sums, at a few particles of the real cloud."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.trees import replaced
from mvjax._measure.approximation import Kernel, error_of
from mvjax._measure.cell_list import CellList
from mvjax._measure.ensemble import Asker, Ensemble
from mvjax._measure.measure import Measure
from mvjax._measure.particle_mesh import ParticleMesh

AUDITED = ParticleMesh, CellList


class _Audited(Measure):
    note: Callable[[Any], None] = eqx.field(static=True)

    def __init__(self, ensemble: Ensemble, note: Callable[[Any], None]) -> None:
        self._ensemble, self.note = ensemble, note

    def convolve(self, kernel: Kernel, x: Any, *, growth: float = 0, method: Any = None) -> Any:
        self.note((method, self._ensemble, self._tamed(kernel, 0)))
        return super().convolve(kernel, x)  # Nothing reads it, so the compiler drops it.


def audit(use: Callable[[Measure, Measure], Any], mu: Measure) -> Array:
    """`(AUDITED, calls, 2)`: the error of the forces and their size, for each call by `use`.

    `use` gets `mu` as an observer sees it, and as the first particle does.
    """
    asked: list[Any] = []
    ensemble, first = mu._ensemble, jnp.uint32(0)
    own = tuple(ensemble.shard.pick(a, 0) for a in ensemble.context.own)
    views = ensemble, replaced(ensemble, asker=Asker(first, first, own))
    use(*(_Audited(view, asked.append) for view in views))
    rows = [jnp.zeros((len(AUDITED), 2), ensemble.x.dtype)]
    for method, weighted, kernel in asked:
        # The kernel may have been made inside the user's own loop.
        with contextlib.suppress(jax.errors.UnexpectedTracerError):
            if (error := error_of(method, weighted, kernel) if method else None) is not None:
                rows.append(jnp.stack([error * isinstance(method, kind) for kind in AUDITED]))
    return jnp.stack(rows, axis=1)
