"""The empirical measure `mu` that coefficients and observers receive."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from mvjax._measure.approximation import Approximation, Kernel, approximate
from mvjax._measure.ensemble import Context, Ensemble
from mvjax._measure.expectations import covariance, expectation, variance
from mvjax._measure.pairs import streamed_mean
from mvjax._measure.ranks import interpolated_quantile, share_below
from mvjax._measure.shard import Shard
from mvjax._usercode.calling import UserFunction


class Measure(eqx.Module):
    """The empirical measure of a cloud of particles, `(N,)` or `(N, d)`.

    Inside a model, whatever does not depend on `x` is computed once a step.
    """

    _ensemble: Ensemble

    def __init__(self, particles: Any, _context: Context | None = None) -> None:
        x = jnp.asarray(particles)
        if x.ndim not in {1, 2} or x.size == 0:
            raise ValueError(f"The particles have shape {x.shape}. Pass (N,) or (N, d), N ≥ 1.")
        context = _context or Context(Shard(len(x)))
        self._ensemble = Ensemble(x.T.astype(jnp.result_type(x, 1.0)), context)

    @property
    def n(self) -> int:
        """The number of particles."""
        return self._ensemble.shard.n

    @property
    def particles(self) -> Array:
        """All particles, `(N,)` or `(N, d)`. On several devices this gathers them."""
        return self._ensemble.pathwise(self._ensemble.gathered().T, "mu.particles")

    def mean(self) -> Array:
        """E x."""
        return self._ensemble.mean

    def var(self) -> Array:
        """The variance of each coordinate, dividing by N."""
        return variance(self._ensemble)

    def cov(self) -> Array:
        """The `(d, d)` covariance matrix, dividing by N. For scalar particles, the variance."""
        return covariance(self._ensemble)

    def expect(self, f: Callable[[Array], Any]) -> Any:
        """The mean of `f(y)` over the particles y. `f` may return any pytree."""
        return expectation(self._ensemble, f)

    def cdf(self, x: Any) -> Array:
        """The share of particles at or below `x`, for 1-D particles."""
        return share_below(self._ensemble, x)

    def quantile(self, q: Any) -> Array:
        """The `q`-quantile of 1-D particles, interpolated as `numpy.quantile` does."""
        return interpolated_quantile(self._ensemble, q)

    def convolve(
        self, kernel: Kernel, x: Any, *, growth: float = 0, method: Approximation | None = None
    ) -> Any:
        """The mean of `kernel(x - y)` over the particles y, at one point `x`.

        Args:
            kernel: A function of one displacement.
            x: One point. Use `jax.vmap` for several.
            growth: The q for which the kernel grows like |r|^(q+1). If positive, the scheme
                tames the kernel pair by pair, as it tames b1.
            method: `mv.RandomBatch` or `mv.ParticleMesh`. The default is exact, in O(N²) time
                and O(N) memory.
        """
        x = jnp.asarray(x, self._ensemble.x.dtype)
        tamed = self._tamed(kernel, growth)
        if method is None:
            return streamed_mean(self._ensemble, lambda y: tamed(x - y))
        return approximate(method, self._ensemble, tamed, x)

    def _tamed(self, kernel: Kernel, growth: float) -> Kernel:
        tame, dtype = self._ensemble.context.tame, self._ensemble.x.dtype
        checked = UserFunction("The kernel", kernel)

        def force(r: Array) -> Array:
            return jnp.asarray(checked(r), dtype)

        return force if tame is None else lambda r: tame(force, r, growth)
