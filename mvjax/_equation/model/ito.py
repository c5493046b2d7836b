"""The Itô-Taylor terms of dx = g(x) dB, by automatic differentiation.

Near a kink, as of √max(x, 0), a derivative is undefined or huge, and the expansion says nothing. So
an undefined term is dropped, and a huge one is clipped near the size of the term before it. Neither
costs a smooth g any order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

Diffusion = Callable[[Array], Array]

_STEEPEST = 4.0  # The most that a term may be, over the one before.


def columns_of(g: Array, x: Array) -> Array:
    """The vector fields g_j, along the first axis."""
    return (g.T if g.ndim == 2 else jnp.diag(g.ravel())).reshape(-1, *x.shape)


def _slope(g: Diffusion, x: Array, direction: Array) -> Array:
    slope = jax.jvp(g, (x,), (direction,))[1]
    return jnp.where(jnp.isfinite(slope), slope, 0)


def _held(value: Array, bound: Array) -> Array:
    return jnp.where(jnp.abs(value) > bound, jnp.sign(value) * bound, value)


def _times(g: Array, w: Array, x: Array) -> Array:
    return ((g * w).sum(axis=1) if g.ndim == 2 else g.ravel() * w).reshape(x.shape)


def _over_columns(term: Callable[..., Array], *rows: Array) -> Array:
    if len(rows[0]) <= 4:  # Unrolled, the sum fuses into the step.
        return sum(term(*row) for row in zip(*rows, strict=True))  # type: ignore[return-value]
    return jax.vmap(term)(*rows).sum(axis=0)


def stratonovich_drift(g: Diffusion, x: Array) -> Array:
    """½ Σ (g_j · ∇) g_j, by which g ∘ dB exceeds g dB."""
    columns = columns_of(g(x), x)

    def term(column: Array, unit: Array) -> Array:
        return _times(_slope(g, x, column), unit, x)

    return _over_columns(term, columns, jnp.eye(len(columns), dtype=x.dtype)) / 2


def milstein_term(g: Diffusion, x: Array, dw: Array, h: Array, areas: Array | None = None) -> Array:
    """Σ (g_j · ∇) g_k I_jk, where 2 I_jk = ΔB_j ΔB_k - h δ_jk + areas_jk."""
    dw = dw.ravel()
    integrals = dw[:, None] * dw - h * jnp.eye(len(dw), dtype=x.dtype)
    integrals = integrals if areas is None else integrals + areas

    level = g(x)

    def term(column: Array, row: Array) -> Array:
        slope = _slope(g, x, column)
        # Only a coordinate's own entry is clipped. The others may rightly be large beside a small
        # g.
        if level.ndim < 2:
            bound = _STEEPEST * jnp.abs(column) * lax.rsqrt(jnp.where(h > 0, h, 1))
            slope = jnp.where(column == 0, slope, _held(slope, bound))
        return _times(slope, row, x)

    return _over_columns(term, columns_of(level, x), integrals) / 2


def curvature_term(g: Diffusion, x: Array, dw: Array, h: Array) -> Array:
    """Σ ∇²g(g_j, g_j) ΔB h / 4, which with the Milstein term gives weak order 2."""

    level = g(x)
    size = jnp.abs(level).max(axis=1, keepdims=True) if level.ndim == 2 else jnp.abs(level)

    def term(column: Array) -> Array:
        bend = _slope(lambda y: _slope(g, y, column), x, column) * h / 4
        return _times(_held(bend, _STEEPEST * size), dw.ravel(), x)

    return _over_columns(term, columns_of(level, x))


def fails_to_commute(g: Diffusion, x: Array, h: Array) -> Array:
    """Whether (g_j · ∇) g_k and (g_k · ∇) g_j differ by more than a step's rounding at x."""
    columns = columns_of(g(x), x)
    slopes = jax.vmap(lambda column: columns_of(_slope(g, x, column), x))(columns)
    gap = jnp.abs(slopes - slopes.swapaxes(0, 1)).max(axis=(0, 1))
    scale = jnp.abs(slopes).max(axis=(0, 1)) + jnp.abs(columns).max(axis=0) * lax.rsqrt(h)
    return jnp.any(gap > 1000 * jnp.finfo(x.dtype).eps * scale)
