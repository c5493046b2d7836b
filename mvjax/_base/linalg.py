"""Linear algebra for one particle. Small matrices are lists of numbers, which fuse into a step."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from mvjax._base.numerics import safe_root

_HEADROOM = 2.0**32  # Divided out before a product, so that far particles do not overflow it.
SMALL = 3  # The most coordinates for which a matrix is a list of rows.

VectorField = Callable[[Array], Array]
Matrix = Any


def jacobian(f: VectorField, x: Array) -> Matrix:
    """∇f at x, with 0 in place of an entry that is not finite."""
    if x.size > SMALL:
        return _finite(jax.jacfwd(f)(x))
    slope = jax.linearize(f, x)[1]
    columns = [slope(axis.reshape(x.shape)).ravel() for axis in np.eye(x.size, dtype=x.dtype)]
    return [[_finite(column[i]) for column in columns] for i in range(x.size)]


def scaled(factor: Any, matrix: Matrix) -> Matrix:
    return jax.tree.map(lambda entry: factor * entry, matrix)


def trace(matrix: Matrix) -> Any:
    if isinstance(matrix, list):
        return sum(row[i] for i, row in enumerate(matrix))
    return jnp.trace(matrix)


def spectral_radius(matrix: Matrix) -> Array:
    """An estimate of the largest |eigenvalue|.

    It uses products a_ij a_ji, which no unit changes.
    """
    if len(matrix) == 1:
        return jnp.abs(matrix[0][0])
    small = scaled(1 / _HEADROOM, matrix)
    if not isinstance(small, list):
        return _HEADROOM * safe_root(jnp.abs(small * small.T).sum(axis=1).max())
    rows = [sum(abs(a * small[j][i]) for j, a in enumerate(row)) for i, row in enumerate(small)]
    return _HEADROOM * safe_root(functools.reduce(jnp.maximum, rows))


def solve_implicit(matrix: Matrix, b: Array) -> tuple[Any, Array]:
    """(I - matrix)⁻¹ b, as a list if the matrix is one, and the determinant of I - matrix."""
    size = range(b.size)
    if not isinstance(matrix, list):
        lu, pivots = lu_factor(jnp.eye(b.size, dtype=b.dtype) - matrix)
        signs = jnp.where(pivots == jnp.arange(b.size), 1, -1)
        return lu_solve((lu, pivots), b), jnp.prod(jnp.diag(lu) * signs)
    # Scaled, so that the cofactors of a far particle's matrix do not overflow.
    shrink = lax.stop_gradient(1 / (1 + spectral_radius(matrix)))
    rows = [[shrink * ((i == j) - matrix[i][j]) for j in size] for i in size]
    cofactors = [[_cofactor(rows, i, j) for j in size] for i in size]
    determinant = sum(rows[0][j] * cofactors[0][j] for j in size)
    inverse = shrink / jnp.where(determinant == 0, 1, determinant)
    solution = [inverse * sum(cofactors[i][j] * b.ravel()[i] for i in size) for j in size]
    return solution, determinant / shrink**b.size


def as_rows(solution: Any) -> Array:
    """`(d, N)` solutions from a list of rows. `jnp.stack` would keep XLA from vectorising."""
    if not isinstance(solution, list):
        return solution
    index = np.arange(len(solution))[:, None]
    return sum(jnp.where(index == k, row, 0) for k, row in enumerate(solution))  # type: ignore[return-value]


def _cofactor(rows: Matrix, i: int, j: int) -> Any:
    if len(rows) < 3:
        return (-1) ** (i + j) * rows[1 - i][1 - j] if len(rows) == 2 else 1
    (a, b), (c, d) = (((k + 1) % 3, (k + 2) % 3) for k in (i, j))
    return rows[a][c] * rows[b][d] - rows[a][d] * rows[b][c]


def _finite(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)
