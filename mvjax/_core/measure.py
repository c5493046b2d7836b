"""The empirical measure `mu` that coefficients and observers receive."""

import abc
import contextvars
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from mvjax._core.errors import check_real
from mvjax._core.sums import streamed_total, total
from mvjax._core.tangents import forbid_derivative, tangent_only

Kernel = Callable[[Array], Any]

# An `expect` inside another is a sum over pairs, so it must stream.
_INSIDE_EXPECT = contextvars.ContextVar("inside_expect", default=False)

NO_PATHWISE_DERIVATIVE = (
    "{} cannot be differentiated here: a change in the jump rate, or in what it depends on, "
    "changes which jumps happen, and single paths miss that. Use observe= with mu.mean(), "
    "mu.var() or mu.expect(f), which carry the right derivative. If you do not need the "
    "derivative with respect to a constant rate, wrap it in jax.lax.stop_gradient."
)


@dataclasses.dataclass(frozen=True)
class Shard:
    """How the `n` particles of one system lie on devices. The last devices may hold padding."""

    n: int
    axis: Any = None
    devices: int = 1

    @property
    def size(self) -> int:
        return -(-self.n // self.devices)

    def sum(self, x: Any) -> Any:
        return x if self.axis is None else lax.psum(x, self.axis)

    def max(self, x: Array) -> Array:
        return x if self.axis is None else lax.pmax(x, self.axis)

    def gather(self, x: Array) -> Array:
        if self.axis is None:
            return x
        return lax.all_gather(x, self.axis, axis=x.ndim - 1, tiled=True)[..., : self.n]

    def real(self) -> Array | None:
        """Which of this device's particles are not padding, or None if there is none."""
        full, rest = divmod(self.n, self.size)
        if full == self.devices:
            return None
        device = lax.axis_index(self.axis)
        return (device < full) | ((device == full) & (jnp.arange(self.size) < rest))


class Approximation(eqx.Module):
    """A faster, inexact way to compute `Measure.convolve`."""

    @abc.abstractmethod
    def _convolve(self, mu: "Measure", kernel: Kernel, x: Array) -> Any: ...


class Context(eqx.Module):
    """What the engine knows and a measure needs. Users' own measures have the defaults."""

    shard: Shard = eqx.field(static=True)
    score: Array | None = None
    """Zeros, whose derivative is that of each path's log-likelihood."""
    watched: Any = None
    """The parameters with respect to which single paths have no derivative."""
    tame: Callable[[Array, Array, Any], Array] | None = None
    """The scheme's tamer, `tame(value, x, growth)`."""
    partners: Callable[[Array, int], Array] | None = None
    """`partners(particle, count)` picks random particles, anew each step."""
    pairwise: bool = eqx.field(static=True, default=False)
    """Whether a function passed to `expect` may depend on x."""


class Measure(eqx.Module):
    """The empirical measure of a cloud of particles, `(N,)` or `(N, d)`.

    Inside a model, whatever does not depend on `x` is computed once a step.
    """

    _x: Array  # (N,) or (d, N)
    _context: Context
    _weights: Array | None  # 1 for a particle and 0 for padding, with the score's derivative
    _mean: Array  # Kept, so that loops over jumps do not compute it again.
    _asking: Array | None  # The index of the particle whose coefficients are being computed.

    def __init__(self, particles: Any, _context: Context | None = None) -> None:
        x = jnp.asarray(particles)
        if x.ndim not in {1, 2} or x.size == 0:
            raise ValueError(f"The particles have shape {x.shape}. Pass (N,) or (N, d), N ≥ 1.")
        self._x = x.T.astype(jnp.result_type(x, 1.0))
        self._context = _context or Context(Shard(len(x)))
        self._weights = _weights(self._context, self._x.dtype)
        self._mean = self._average(self._x)
        self._asking = None

    @property
    def n(self) -> int:
        """The number of particles."""
        return self._context.shard.n

    @property
    def particles(self) -> Array:
        """All particles, `(N,)` or `(N, d)`. On several devices this gathers them."""
        return self._pathwise(self._context.shard.gather(self._x).T, "mu.particles")

    def mean(self) -> Array:
        """E x."""
        return self._mean

    def var(self) -> Array:
        """The variance of each coordinate, dividing by N."""
        return self._average((self._x - self._mean[..., None]) ** 2)

    def cov(self) -> Array:
        """The `(d, d)` covariance matrix, dividing by N. For scalar particles, the variance."""
        if self._x.ndim == 1:
            return self.var()
        centred = self._x - self._mean[:, None]
        product = jnp.matmul(_weigh(centred, self._weights), centred.T, precision="highest")
        return self._context.shard.sum(product) / self.n

    def expect(self, f: Callable[[Array], Any]) -> Any:
        """The mean of `f(y)` over the particles y. `f` may return any pytree."""
        if self._context.pairwise or _INSIDE_EXPECT.get():
            return self._stream(f)
        token = _INSIDE_EXPECT.set(True)
        try:
            values = jax.vmap(f, in_axes=-1, out_axes=-1)(self._x)
        finally:
            _INSIDE_EXPECT.reset(token)
        return jax.tree.map(self._average, values)

    def cdf(self, x: Any) -> Array:
        """The share of particles at or below `x`, for 1-D particles."""
        ranks = jnp.searchsorted(self._sorted("cdf"), x, side="right")
        return forbid_derivative(
            ranks.astype(self._x.dtype) / self.n,
            (self._x, x),
            "mu.cdf is a staircase, so its derivative would be a wrong 0. Smooth it: "
            "mu.convolve(lambda r: jax.nn.sigmoid(r / width), x).",
        )

    def quantile(self, q: Any) -> Array:
        """The `q`-quantile of 1-D particles, interpolated as `numpy.quantile` does."""
        q = check_real("q", q, at_least=0, fix="Pass a probability from 0 to 1.")
        check_real("1 - q", 1 - q, at_least=0, fix="Pass q as a probability from 0 to 1.")
        position = jnp.asarray(q, self._x.dtype) * (self.n - 1)
        below = jnp.floor(position).astype(jnp.int32)
        ordered = self._pathwise(self._sorted("quantile"), "mu.quantile")
        low, high = ordered[below], ordered[jnp.minimum(below + 1, self.n - 1)]
        return low + (position - below) * (high - low)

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
        x = jnp.asarray(x, self._x.dtype)
        tame = self._context.tame

        def tamed(r: Array) -> Any:
            value = jnp.asarray(kernel(r), x.dtype)
            return value if tame is None else tame(value, r, growth)

        if method is None:
            return self._stream(lambda y: tamed(x - y))
        if not isinstance(method, Approximation):
            raise TypeError(f"method={method!r}. Pass mv.RandomBatch(), mv.ParticleMesh() or None.")
        return method._convolve(self, tamed, x)

    def _average(self, values: Array) -> Array:
        values = _weigh(values.astype(jnp.result_type(values, self._x)), self._weights)
        return self._context.shard.sum(total(values)) / float(self.n)

    def _stream(self, f: Callable[[Array], Any]) -> Any:
        """The mean of `f`, while the devices pass their particles round a ring."""
        shard = self._context.shard

        def term(item: tuple[Array, Array | None]) -> Any:
            y, weight = item
            return jax.tree.map(lambda v: _weigh(v + jnp.zeros((), y.dtype), weight), f(y))

        def visit(carry: Any, _: None) -> tuple[Any, None]:
            ring = [(k, (k + 1) % shard.devices) for k in range(shard.devices)]
            items = lax.ppermute(carry[1], shard.axis, ring)
            return (jax.tree.map(jnp.add, carry[0], streamed_total(term, items)), items), None

        items = (self._x, self._weights)
        result = streamed_total(term, items)
        if shard.devices > 1:
            (result, _), _ = lax.scan(visit, (result, items), length=shard.devices - 1)
        return jax.tree.map(lambda v: v / float(self.n), result)

    def _sorted(self, purpose: str) -> Array:
        if self._x.ndim == 2 and len(self._x) > 1:
            raise ValueError(
                f"mu.{purpose} needs 1-D particles, but these have {len(self._x)} coordinates. "
                f"For coordinate k, use mv.Measure(mu.particles[:, k]).{purpose}."
            )
        return jnp.sort(self._context.shard.gather(self._x).ravel(), stable=False)

    def _pathwise(self, value: Array, name: str) -> Array:
        return forbid_derivative(value, self._context.watched, NO_PATHWISE_DERIVATIVE.format(name))


def _weigh(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights


def _weights(context: Context, dtype: Any) -> Array | None:
    shard, real = context.shard, context.shard.real()
    mask = None if real is None else real.astype(dtype)
    if context.score is None:
        return mask
    score = context.score
    if shard.n > 1:
        # The other particles' mean score is a baseline: it lowers the variance without bias.
        mean = shard.sum(total(_weigh(score, mask))) / float(shard.n)
        score = (score - mean) * (shard.n / (shard.n - 1))
    return _weigh(1 + tangent_only(score), mask)


def asked_by(mu: Measure, particle: Array) -> Measure:
    """`mu` as one particle sees it."""
    return eqx.tree_at(lambda m: m._asking, mu, particle, is_leaf=lambda v: v is None)


def lift(f: Callable[..., Any], mu: Measure, *arrays: Any, index: Array | None = None) -> Any:
    """Apply `f(mu, *one_particle)` to all particles, or to those in `index`."""
    if index is None:
        index = jnp.arange(mu._x.shape[-1], dtype=jnp.uint32)

    def one(i: Array, *values: Any) -> Any:
        return f(asked_by(mu, i), *values)

    return jax.vmap(one, in_axes=-1, out_axes=-1)(index, *arrays)
