"""The debiased Sinkhorn divergence, from ott-jax's solver on a geometry that needs O(N) memory."""

import functools
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mvjax._base.checks import is_traced
from mvjax._base.errors import ConvergenceError, warn_of_accuracy
from mvjax._base.numerics import safe_root, squared_norm
from mvjax._compiler.runtime import error_if
from mvjax._estimates.distances.clouds import Points
from mvjax._estimates.distances.line import line_distance
from mvjax._estimates.distances.spreads import spreads

with warnings.catch_warnings():  # ott imports jaxopt, which says that it is no longer kept up.
    warnings.simplefilter("ignore", DeprecationWarning)
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.acceleration import Momentum
    from ott.solvers.linear.sinkhorn import Sinkhorn

_PAIRS_AT_ONCE = 2**20
_RESOLUTION = 1e-5  # A smaller divergence, in units of the variance, is within the tolerance.
_SHARPENING = 4.0
_FAR = 10.0  # In spreads. The blur must first span such a gap, or no mass would cross it.


def _soft_max(x: Array, y: Array, g: Array, epsilon: Any, p: float) -> Array:
    """ε log Σ_j exp((g_j - |x_i - y_j|^p) / ε), a few rows at a time."""

    @jax.checkpoint
    def row(point: Array) -> Array:
        squares = jax.vmap(lambda other: squared_norm(point - other), in_axes=1)(y.T)
        costs = squares if p == 2 else safe_root(squares, 2 / p)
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


class _Potentials(NamedTuple):
    """The dual potentials of a against a, of b against b, and of a and b against each other."""

    aa: Array
    bb: Array
    ab: Array
    ba: Array


class _Stage(NamedTuple):
    potentials: _Potentials
    blur: Array
    converged: Array
    shape: Array  # The divergence between the centred clouds.
    retries: Array  # How often in a row the far points' masses have failed to balance.


def _cost(a: Points, b: Points, f: Array, blur: Any, p: float) -> Array:
    """At the optimum, the semi-dual with its potential held fixed has the cost's gradient."""
    g = -_soft_max(b.points, a.points, f + blur * jnp.log(a.weights), blur, p)
    return jnp.sum(a.weights * f) + jnp.sum(b.weights * g)


def _shape(a: Points, b: Points, f: _Potentials, blur: ArrayLike, p: float) -> Array:
    own = _cost(a, a, f.aa, blur, p) + _cost(b, b, f.bb, blur, p)
    return _cost(a, b, f.ab, blur, p) - own / 2


def _solve(a: Points, b: Points, p: float, blur: Array, limit: int, last: _Stage) -> _Stage:
    def potentials(solver: Sinkhorn, a: Points, b: Points, f: Array, g: Array) -> Any:
        logs = [blur * jnp.log(c.weights) for c in (a, b)]  # ott's potentials include these.
        problem = LinearProblem(_Streamed(a.points, b.points, blur, p), a.weights, b.weights)
        out = solver(problem, init=(f + logs[0], g + logs[1]))
        return out.f - logs[0], out.g - logs[1], out.converged

    solver_with = partial(Sinkhorn, max_iterations=limit, inner_iterations=min(limit, 5))
    halfway = Momentum(value=0.5)  # type: ignore[call-arg]
    symmetric, old = solver_with(parallel_dual_updates=True, momentum=halfway), last.potentials
    aa, _, first = potentials(symmetric, a, a, old.aa, old.aa)
    bb, _, second = potentials(symmetric, b, b, old.bb, old.bb)
    start = old.ab + aa - old.aa, old.ba + bb - old.bb
    ab, ba, third = potentials(solver_with(), a, b, *start)
    found = _Potentials(aa, bb, ab, ba)
    balanced = _is_balanced(a, b, ab, ba, blur, p) & _is_balanced(b, a, ba, ab, blur, p)
    retries = jnp.where(balanced, 0, last.retries + 1)
    return _Stage(found, blur, first & second & third, _shape(a, b, found, blur, p), retries)


@functools.partial(jax.jit, static_argnums=(2, 4))
def _divergence(a: Points, b: Points, p: float, epsilon: Any, limit: int) -> tuple[Array, ...]:
    """The distance, whether it converged, whether floats hold it, and the blur over its power."""
    means = [(c.weights[:, None] * c.points).sum(axis=0) for c in (a, b)]
    if p != 2:  # Only W2 splits into a shift and a change of shape.
        means = [(means[0] + means[1]) / 2] * 2
    a, b = (Points(c.points - m, c.weights) for c, m in zip((a, b), means, strict=True))
    whole, scale = spreads(*lax.stop_gradient((a, b)))
    a, b = (Points(c.points / scale, c.weights + 1e-30) for c in (a, b))
    shift = squared_norm((means[0] - means[1]) / scale)

    # The blur begins at the scale of the whole clouds. It falls to that of their parts, unless the
    # distance is far larger.
    def sharpen(stage: _Stage) -> _Stage:
        blur = jnp.where(stage.retries, stage.blur, jnp.maximum(stage.blur / _SHARPENING, epsilon))
        return _solve(*lax.stop_gradient((a, b)), p, blur, limit, stage)

    def is_blurred(stage: _Stage) -> Array:
        power = lax.stop_gradient(shift) + stage.shape
        enough = jnp.clip(_SHARPENING * power, 1, (whole / scale) ** p)
        goes_on = (stage.blur > 1.001 * epsilon * enough) | (stage.retries > 0)
        return stage.converged & goes_on & (stage.retries <= limit // 20)

    epsilon, zeros = lax.stop_gradient(epsilon), [jnp.zeros_like(c.weights) for c in (a, b)] * 2
    reach = lax.stop_gradient(jnp.maximum(*(jnp.abs(c.points).max() for c in (a, b))))
    widest = jnp.where(reach > _FAR, (2 * reach) ** p, epsilon * (whole / scale) ** p) * _SHARPENING
    stage = _Stage(
        _Potentials(*zeros), widest, jnp.array(True), -lax.stop_gradient(shift), jnp.int32(0)
    )
    stage = lax.while_loop(is_blurred, sharpen, stage)
    shape = _shape(a, b, stage.potentials, stage.blur, p)
    shape = jnp.where(shape < _RESOLUTION * stage.blur / epsilon, 0, shape)
    held = _rounding(stage, a, b) < 0.02 * jnp.maximum(shift + shape, stage.blur)
    blurred = jnp.where(shape > 0, stage.blur / (shift + shape), 0)
    return (
        scale * safe_root(shift + shape, p),
        stage.converged & (stage.retries == 0),
        held,
        lax.stop_gradient(blurred),
    )


def _is_balanced(a: Points, b: Points, f: Array, g: Array, blur: Array, p: float) -> Array:
    """Whether a's far points give up their own mass. It may be below the solver's tolerance."""
    best = -_soft_max(a.points, b.points, g + blur * jnp.log(b.weights), blur, p)
    reach = jnp.abs(a.points).max(axis=1)
    slack = 0.003 * blur + 16 * jnp.finfo(f.dtype).eps * (jnp.abs(f) + reach)
    return ((jnp.abs(f - best) < slack) | (reach < _FAR) | (a.weights * reach**p < 0.01)).all()


def _rounding(stage: _Stage, a: Points, b: Points) -> Array:
    """What rounding may add to the divergence, through the potentials and through the points."""
    f = stage.potentials
    sizes = [
        c.weights @ (jnp.abs(g) + jnp.abs(c.points).max(axis=1)) for c, g in ((a, f.ab), (b, f.ba))
    ]
    return lax.stop_gradient(jnp.finfo(f.ab.dtype).eps * sum(sizes))


def _at_least(a: Points, b: Points, p: float) -> float:
    """A bound from the coordinates one by one, less what rounding could explain."""
    lines = [[Points(c.points[:, [k]], c.weights) for c in (a, b)] for k in range(a.dim)]
    return max(line_distance(x, y, p) for x, y in lines) - 1e-4 * np.median(np.abs(a.points))


def sinkhorn_distance(
    a: Points, b: Points, p: float, epsilon: Any, limit: int, throw: bool
) -> Array:
    """An approximation of W_p. For p = 2 the part that is due to the means is exact."""
    dtype, direct = jnp.result_type(a.points, b.points), not is_traced((a, b, epsilon))
    if not is_traced((a, b)):  # Far from 0, float64 points would lose their spread in float32.
        origin = np.median(a.points, axis=0)
        a, b = (Points(c.points - origin, c.weights) for c in (a, b))

    def attempt(dtype: DTypeLike) -> tuple[Array, ...]:
        clouds = (
            Points(jnp.asarray(c.points, dtype), jnp.asarray(c.masses, dtype)) for c in (a, b)
        )
        return _divergence(*clouds, p, jnp.asarray(epsilon, dtype), limit)

    found = attempt(dtype)
    if direct and not is_traced(found) and not found[2] and dtype != np.float64:
        with jax.enable_x64():
            found = jax.device_get(attempt(np.float64))
    distance, converged, held, blurred = found

    def fail(held: Array) -> None:
        if not held:
            raise ConvergenceError(
                "Some points lie too far from the rest for Sinkhorn's floats. Remove them, or use "
                "method='exact'."
            )
        raise ConvergenceError(
            f"Sinkhorn did not converge in {limit} iterations. Raise max_iterations or epsilon, "
            "or use method='exact'."
        )

    distance, fine = jnp.asarray(distance, dtype), converged & held
    if not is_traced(found) and fine and blurred > 10 ** min(2 * p - 3, 1):
        warn_of_accuracy(
            f"Sinkhorn's blur is {float(blurred) ** (1 / p):.2g} times the distance that it found, "
            "which may then be low by a fifth or more. Lower epsilon, or use method='exact'."
        )
    elif not is_traced(found) and fine and (least := _at_least(a, b, p)) > 1.25 * distance:
        warn_of_accuracy(
            f"Sinkhorn's blur hides the difference: it found {float(distance):.2g}, but single "
            f"coordinates are {least:.2g} apart. Lower epsilon, or use method='exact'."
        )
    return error_if(distance, ~fine, fail, held) if throw else jnp.where(fine, distance, jnp.nan)
