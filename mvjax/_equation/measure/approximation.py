"""What `Measure.convolve` asks of a `method`."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._equation.measure.ensemble import Ensemble

Kernel = Callable[[Array], Any]

FORCE_TOLERANCE = 0.03  # The relative error in the forces above which a method warns.
_AUDITED = 32  # The particles at which a method is compared with exact sums.


class Geometry(NamedTuple):
    """The period, or None, that a method gives each position's axis, and its pairs' reach."""

    periods: dict[int, Any]
    reach: Any


class Approximation(eqx.Module):
    """A faster way to compute `Measure.convolve`, which suits some kernels."""

    @abc.abstractmethod
    def _convolve(self, ensemble: Ensemble, kernel: Kernel, x: Array) -> Any: ...

    def _error(self, ensemble: Ensemble, kernel: Kernel) -> Array:
        """The root mean squares of the forces' bias and of the exact forces. The default is 0."""
        return jnp.zeros(2, ensemble.x.dtype)

    def _geometry(self, ensemble: Ensemble) -> Geometry | None:
        """None unless it wraps displacements round itself."""
        return None


def geometry_of(method: Approximation | None, ensemble: Ensemble) -> Geometry | None:
    return None if method is None else method._geometry(ensemble)


def error_of(method: Approximation, ensemble: Ensemble, kernel: Kernel) -> Array:
    return method._error(ensemble, kernel)


def at_a_few(ensemble: Ensemble, f: Callable[[Array], Array]) -> Array:
    """`f`, which sums over all particles, at a few of them."""
    points = few_points(ensemble)
    return jax.vmap(f)(points) if ensemble.x.size < 2**16 else lax.map(f, points)


def few_points(ensemble: Ensemble) -> Array:
    """`(32[, d])` particles, evenly spaced among those of all devices."""
    return ensemble.shard.pick(ensemble.x, few_numbers(ensemble.shard.n)).T


def few_numbers(n: int) -> np.ndarray:
    return np.linspace(0, n - 1, _AUDITED).astype(int)


def check_method(method: object) -> None:
    if method is not None and not isinstance(method, Approximation):
        raise TypeError(
            f"method={method!r}. Pass mv.CellList(radius), mv.RandomBatch(), mv.ParticleMesh() or "
            "None."
        )


def approximate(method: Approximation, ensemble: Ensemble, kernel: Kernel, x: Array) -> Array:
    """The mean of `kernel(x - y)` over the particles y, by `method`."""
    check_method(method)
    return method._convolve(ensemble, kernel, x)
