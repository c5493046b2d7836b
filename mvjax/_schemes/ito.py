"""The Itô-Taylor terms of dx = g(x) dB, by automatic differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Diffusion = Callable[[Array], Array]


def _columns(g: Array, x: Array) -> Array:
    """The vector fields g_j, along the first axis."""
    return (g.T if g.ndim == 2 else jnp.diag(g.ravel())).reshape(-1, *x.shape)


def _slope(g: Diffusion, x: Array, direction: Array) -> Array:
    return jax.jvp(g, (x,), (direction,))[1]


def _times(g: Array, w: Array, x: Array) -> Array:
    return ((g * w).sum(axis=1) if g.ndim == 2 else g.ravel() * w).reshape(x.shape)


def _over_columns(term: Callable[..., Array], *rows: Array) -> Array:
    if len(rows[0]) <= 4:  # Unrolled, the sum fuses into the step.
        return sum(term(*row) for row in zip(*rows, strict=True))  # type: ignore[return-value]
    return jax.vmap(term)(*rows).sum(axis=0)


def milstein_term(g: Diffusion, x: Array, dw: Array, h: Array, areas: Array | None = None) -> Array:
    """Σ (g_j · ∇) g_k I_jk, where 2 I_jk = ΔB_j ΔB_k - h δ_jk + areas_jk."""
    dw = dw.ravel()
    integrals = dw[:, None] * dw - h * jnp.eye(len(dw), dtype=x.dtype)
    integrals = integrals if areas is None else integrals + areas

    def term(column: Array, row: Array) -> Array:
        return _times(_slope(g, x, column), row, x)

    return _over_columns(term, _columns(g(x), x), integrals) / 2


def curvature_term(g: Diffusion, x: Array, dw: Array, h: Array) -> Array:
    """Σ ∇²g(g_j, g_j) ΔB h / 4, which with the Milstein term gives weak order 2."""

    def term(column: Array) -> Array:
        return _times(_slope(lambda y: _slope(g, y, column), x, column), dw.ravel(), x)

    return _over_columns(term, _columns(g(x), x)) * h / 4


def fails_to_commute(g: Diffusion, x: Array) -> Array:
    """Whether (g_j · ∇) g_k and (g_k · ∇) g_j differ by more than rounding at x."""
    columns = _columns(g(x), x)
    slopes = jax.vmap(lambda column: _columns(_slope(g, x, column), x))(columns)
    gap = jnp.abs(slopes - slopes.swapaxes(0, 1)).max()
    scale = jnp.abs(slopes).max() + jnp.abs(columns).max() ** 2 / (1 + jnp.abs(x).max())
    return gap > 1000 * jnp.finfo(x.dtype).eps * scale
