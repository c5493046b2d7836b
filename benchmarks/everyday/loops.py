"""What the peers' loops share."""

import diffrax
import jax
import numba
import numpy as np

from benchmarks.measuring import KEY

F = np.float32
parallel = numba.njit(parallel=True, fastmath=True, error_model="numpy")
serial = numba.njit(fastmath=True, error_model="numpy")


def generator(seed=0):
    """NumPy's fastest."""
    return np.random.Generator(np.random.SFC64(seed))


def generators():
    """One for each of Numba's threads."""
    return numba.typed.List([generator(k) for k in range(numba.get_num_threads())])


def cloud(*shape, centre=0.0, spread=1.0, dtype=F):
    return (centre + spread * np.random.default_rng(1).standard_normal(shape)).astype(dtype)


def pieces(n, width=2**15):
    """Slices that fit in cache."""
    return [slice(i, i + width) for i in range(0, n, width)]


def inverse_square_sums(state, charges, epsilon):
    """For each of the `(2, N)` points, the sum of charge × r / (|r|² + ε²) over all."""
    (x, y), sums = state, np.empty_like(state)
    for part in pieces(len(x), 16):
        dx, dy = x[part, None] - x, y[part, None] - y
        weight = dx * dx
        weight += dy * dy
        weight += epsilon**2
        np.divide(charges, weight, out=weight)
        sums[:, part] = np.vecdot(dx, weight), np.vecdot(dy, weight)
    return sums


@serial
def normals(rng, out):
    """Drawing first lets the update vectorise. Numba's float64 ziggurat is its faster one."""
    for i in range(len(out)):
        out[i] = rng.standard_normal()
    return out


def diffrax_with_matrix(drift, matrix, x0, steps, dt):
    """Euler for x of shape (d, N), where every particle has the noise `matrix`."""

    class Mixed(diffrax.ControlTerm):
        def vf_prod(self, t, x, args, dw):
            return matrix @ dw

    path = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct(x0.shape, x0.dtype), KEY)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, args: drift(x)), Mixed(lambda t, x, args: x, path)
    )
    options = {"max_steps": steps + 1, "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, steps * dt, dt, x0, **options).ys[0]
