"""What `Measure.convolve` asks of a `method`."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax import Array

from mvjax._measure.ensemble import Ensemble

Kernel = Callable[[Array], Any]


class Approximation(eqx.Module):
    """A faster, inexact way to compute `Measure.convolve`."""

    @abc.abstractmethod
    def _convolve(self, ensemble: Ensemble, kernel: Kernel, x: Array) -> Any: ...


def approximate(method: Any, ensemble: Ensemble, kernel: Kernel, x: Array) -> Any:
    """The mean of `kernel(x - y)` over the particles y, by `method`."""
    if not isinstance(method, Approximation):
        raise TypeError(f"method={method!r}. Pass mv.RandomBatch(), mv.ParticleMesh() or None.")
    return method._convolve(ensemble, kernel, x)
