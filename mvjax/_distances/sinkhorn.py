"""The debiased Sinkhorn divergence, from ott-jax's solver on a geometry that needs O(N) memory."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.acceleration import Momentum
from ott.solvers.linear.sinkhorn import Sinkhorn

from mvjax._base.checks import is_traced, raise_if
from mvjax._base.errors import ConvergenceError
from mvjax._base.sums import root, squared_norm
from mvjax._distances.clouds import Points

_PAIRS_AT_ONCE = 2**20
_RESOLUTION = 1e-5  # A smaller divergence, in units of the variance, is within the tolerance.


def _soft_max(x: Array, y: Array, g: Array, epsilon: Any, p: float) -> Array:
    """ε log Σ_j exp((g_j - |x_i - y_j|^p) / ε), a few rows at a time."""

    @jax.checkpoint
    def row(point: Array) -> Array:
        squares = jax.vmap(lambda other: squared_norm(point - other), in_axes=1)(y.T)
        costs = squares if p == 2 else root(squares, 2 / p)
        return epsilon * jax.nn.logsumexp((g - costs) / epsilon)

    return lax.map(row, x, batch_size=max(_PAIRS_AT_ONCE // len(y), 1))


@jax.tree_util.register_pytree_node_class
class _Streamed(Geometry):
    """Stands in for `PointCloud(batch_size=...)`, which fails in ott-jax 0.6.0 on JAX 0.10."""

    def __init__(self, x: Array, y: Array, epsilon: Any, p: float) -> None:
        super().__init__(epsilon=epsilon)
        self.parts, self.p = (x, y, epsilon), p

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.parts[0]), len(self.parts[1])

    @property
    def dtype(self) -> Any:
        return self.parts[0].dtype

    def apply_lse_kernel(
        self, f: Array, g: Array, eps: Any, vec: Any = None, axis: int = 0
    ) -> tuple[Array, Array]:
        x, y, _ = self.parts
        return _soft_max(*((x, y, g) if axis else (y, x, f)), eps, self.p), jnp.ones(1)

    def tree_flatten(self) -> tuple[Any, float]:
        return self.parts, self.p

    @classmethod
    def tree_unflatten(cls, p: float, parts: Any) -> "_Streamed":
        x, y, epsilon = parts
        return cls(x, y, epsilon, p)


def _transport(
    a: Points, b: Points, epsilon: Any, p: float, solver: Sinkhorn, start: Any = None
) -> tuple[Array, Array, Any]:
    """The entropic cost, the first potential and whether it converged."""
    (x, u), (y, v) = lax.stop_gradient((a, b))
    out = solver(LinearProblem(_Streamed(x, y, epsilon, p), u, v), init=start)
    # At the optimum, the semi-dual with its potential held fixed has the cost's gradient.
    f = out.f - epsilon * jnp.log(u)
    g = -_soft_max(b.points, a.points, f + epsilon * jnp.log(a.weights), epsilon, p)
    return jnp.sum(a.weights * f) + jnp.sum(b.weights * g), out.f, out.converged


@functools.partial(jax.jit, static_argnums=(2, 4))
def _divergence(a: Points, b: Points, p: float, epsilon: Any, limit: int) -> tuple[Array, Array]:
    means = [(c.weights[:, None] * c.points).sum(axis=0) for c in (a, b)]
    if p != 2:  # Only W2 splits into a shift and a change of shape.
        means = [(means[0] + means[1]) / 2] * 2
    a, b = (Points(c.points - m, c.weights) for c, m in zip((a, b), means, strict=True))
    variance = sum((c.weights[:, None] * c.points**2).sum() for c in (a, b)) / 2
    scale = lax.stop_gradient(jnp.where(variance > 0, jnp.sqrt(variance), 1))
    a, b = (Points(c.points / scale, c.weights + 1e-30) for c in (a, b))

    options: dict[str, Any] = {"max_iterations": limit, "inner_iterations": min(limit, 5)}
    halfway = Momentum(value=0.5)  # type: ignore[call-arg]
    symmetric = Sinkhorn(parallel_dual_updates=True, momentum=halfway, **options)
    aa, f, first = _transport(a, a, epsilon, p, symmetric)
    bb, g, second = _transport(b, b, epsilon, p, symmetric)
    ab, _, third = _transport(a, b, epsilon, p, Sinkhorn(**options), (f, g))
    shape = ab - (aa + bb) / 2
    shift = squared_norm((means[0] - means[1]) / scale)
    return scale * root(shift + jnp.where(shape < _RESOLUTION, 0, shape), p), first & second & third


def sinkhorn_distance(
    a: Points, b: Points, p: float, epsilon: Any, limit: int, throw: bool
) -> Array:
    """An approximation of W_p. For p = 2 the part that is due to the means is exact."""
    dtype = jnp.result_type(a.points, b.points)
    if not is_traced((a, b)):  # Far from 0, float64 points would lose their spread in float32.
        origin = np.median(a.points, axis=0)
        a, b = (Points(c.points - origin, c.weights) for c in (a, b))
    a, b = (Points(jnp.asarray(c.points, dtype), jnp.asarray(c.masses, dtype)) for c in (a, b))
    distance, converged = _divergence(a, b, p, jnp.asarray(epsilon, dtype), limit)

    def fail() -> None:
        raise ConvergenceError(
            f"Sinkhorn did not converge in {limit} iterations. Raise max_iterations or epsilon, "
            "or use method='exact'."
        )

    return (
        raise_if(distance, ~converged, fail) if throw else jnp.where(converged, distance, jnp.nan)
    )
