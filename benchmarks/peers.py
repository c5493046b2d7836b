"""Tamed Euler for the paper's examples, written as each library's own expert would.

Every peer is `run(example, x0, steps, dt) -> final particles`, with x0 of shape
(replicas, N, d).
"""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numba
import numpy as np


class Example(NamedTuple):
    """The constants that tell the three examples apart."""

    number: int
    linear: float
    cubic: float
    mark_scale: float
    dim: int
    rate: float = 1.0


EXAMPLES = {
    1: Example(1, 4.0, 4.0, 0.2, 1),
    2: Example(2, 2.5, 3.4, 1.0, 1),
    3: Example(3, 1.8, 2.1, 1.0, 2),
}
COUPLING = 0.05


def jax_drift(example, x, dt):
    """For x of shape (d, N), the layout in which XLA vectorises over particles."""
    square = sum(row * row for row in x)
    local = -(example.linear + example.cubic * square) * x
    if example.number == 3:
        local = local + jnp.array([[1], [0]], x.dtype) * x[1]
    return local / (1 + dt**0.5 * square) + COUPLING * x.mean(axis=1, keepdims=True)


def jax_diffusion(example, x):
    if example.number == 1:
        return 1.5 + 0.4 * x
    return jnp.full_like(x, 0.65 + 0.15 * jnp.sin(x.mean()) if example.number == 2 else 1.0)


def over_replicas(one):
    """Lift a JAX function of one (d, N) system to a peer."""

    @functools.partial(jax.jit, static_argnums=(0, 2, 3))
    def run(example, x0, steps, dt):
        keys = jax.random.split(jax.random.key(0), len(x0))
        if len(x0) == 1:
            return one(example, x0[0].T, keys[0], steps, dt).T[None]
        return jax.vmap(lambda x, key: one(example, x.T, key, steps, dt).T)(x0, keys)

    return run


@over_replicas
def textbook_jax(example, x0, key, steps, dt):
    def step(x, key):
        brownian_key, count_key, mark_key = jax.random.split(key, 3)
        dw = dt**0.5 * jax.random.normal(brownian_key, x.shape, x.dtype)
        count = jax.random.poisson(count_key, example.rate * dt, x.shape[1:]).astype(x.dtype)
        z = example.mark_scale * jax.random.normal(mark_key, x.shape[1:], x.dtype)
        # Example 1's marks add up exactly. The others reuse one mark, which favours this peer.
        jump = jnp.sin(x) * jnp.sqrt(count) * z if example.number == 1 else count * jnp.sin(z)
        return x + jax_drift(example, x, dt) * dt + jax_diffusion(example, x) * dw + jump, None

    return jax.lax.scan(step, x0, jax.random.split(key, steps))[0]


def diffrax_solve(drift, diffusion, x0, key, steps, dt, *, solver=None, **options):
    """Solve with the cheapest Brownian path that diffrax has, which suits fixed steps."""
    levy_area = options.pop("levy_area", diffrax.BrownianIncrement)
    shape = jax.ShapeDtypeStruct(x0.shape, x0.dtype)
    path = options.pop("path", None) or diffrax.UnsafeBrownianPath(shape, key, levy_area)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, args: drift(x)),
        diffrax.ControlTerm(lambda t, x, args: lineax.DiagonalLinearOperator(diffusion(x)), path),
    )
    options.setdefault("adjoint", diffrax.ForwardMode())
    solver = solver or diffrax.Euler()
    return diffrax.diffeqsolve(
        terms, solver, 0.0, steps * dt, dt, x0, max_steps=steps + 1, **options
    ).ys[0]


@over_replicas
def diffrax_euler(example, x0, key, steps, dt):
    """The same tamed equation without its jumps, which diffrax cannot express."""
    drift = functools.partial(jax_drift, example, dt=dt)
    return diffrax_solve(drift, functools.partial(jax_diffusion, example), x0, key, steps, dt)


def numpy_sparse(example, x0, steps, dt):
    """In-place updates over pieces that fit in cache, and one Poisson count a step."""
    rng = np.random.Generator(np.random.SFC64(0))
    x = np.ascontiguousarray(x0.transpose(2, 0, 1)).copy()
    dim, replicas, n = x.shape
    flat = x.reshape(dim, -1)
    width = min(n, 2**15)
    rows = max(1, 2**15 // n)
    noise = np.empty(dim * rows * width, x.dtype)
    root = dt**0.5
    for _ in range(steps):
        mean = x.mean(axis=2, keepdims=True)
        hit = rng.integers(replicas * n, size=rng.poisson(replicas * n * example.rate * dt))
        z = example.mark_scale * rng.standard_normal(len(hit), x.dtype)
        jump = np.sin(flat[0, hit]) * z if example.number == 1 else np.sin(z)
        for r in range(0, replicas, rows):
            m = mean[:, r : r + rows]
            for i in range(0, n, width):
                y = x[:, r : r + rows, i : i + width]
                dw = rng.standard_normal(dtype=x.dtype, out=noise[: y.size]).reshape(y.shape)
                square = y[0] * y[0] if dim == 1 else y[0] * y[0] + y[1] * y[1]
                move = (square * (-example.cubic * dt) - example.linear * dt) * y
                if example.number == 1:
                    dw *= y * (0.4 * root) + 1.5 * root
                elif example.number == 2:
                    dw *= root * (0.65 + 0.15 * np.sin(m))
                else:
                    dw *= root
                    move[0] += dt * y[1]
                square *= root
                square += 1
                move /= square
                y += move
                y += dw
                y += COUPLING * dt * m
        for row in flat:
            np.add.at(row, hit, jump)
    return x.transpose(1, 2, 0)


@numba.njit(fastmath=True, error_model="numpy")
def _numba_piece(number, c, x, y, mean, rng, noise):
    """Step one thread's particles x, and y in 2-D. Returns their new sums."""
    linear, cubic, scale, frequency, dt, root, coupling, one, g0, g1 = c
    count = rng.poisson(len(x) * frequency * dt)
    hit = np.empty(count, np.int64)
    jump = np.empty(count, x.dtype)
    for k in range(count):
        hit[k] = int(rng.random() * len(x))
        z = scale * rng.standard_normal()
        jump[k] = np.sin(x[hit[k]]) * z if number == 1 else np.sin(z)
    if number == 2:
        g0 = x.dtype.type(0.65 + 0.15 * np.sin(mean[0])) * root
    pull_x, pull_y = coupling * dt * mean[0], coupling * dt * mean[-1]
    for start in range(0, len(x), 1024):
        u, v = x[start : start + 1024], y[start : start + 1024]
        # Drawing first lets the update vectorise. Numba's float64 ziggurat is its faster one.
        for i in range(len(u) * len(mean)):
            noise[i] = rng.standard_normal()
        if number == 3:
            for i in range(len(u)):
                square = u[i] * u[i] + v[i] * v[i]
                rate, tamed = linear + cubic * square, dt / (one + root * square)
                u[i] += (v[i] - rate * u[i]) * tamed + pull_x + g0 * noise[i]
                v[i] += -rate * v[i] * tamed + pull_y + g0 * noise[len(u) + i]
        else:
            for i in range(len(u)):
                square = u[i] * u[i]
                drift = -(linear + cubic * square) * u[i] * dt / (one + root * square)
                u[i] += drift + pull_x + (g0 + g1 * u[i]) * noise[i]
    for k in range(count):
        x[hit[k]] += jump[k]
        if number == 3:
            y[hit[k]] += jump[k]
    sum_x = sum_y = one - one
    for i in range(len(x)):
        sum_x += x[i]
    if number == 3:
        for i in range(len(x)):
            sum_y += y[i]
    return sum_x, sum_y


@numba.njit(parallel=True)
def _numba_run(number, c, x, rngs, steps):
    dim, replicas, n = x.shape
    threads = len(rngs)
    noise = np.empty((threads, 2048), x.dtype)
    sums = np.zeros((threads, 2), x.dtype)
    for r in range(replicas):
        mean = (x[:, r].sum(axis=1) / n).astype(x.dtype)
        for _ in range(steps):
            for k in numba.prange(threads):
                low, high = k * n // threads, (k + 1) * n // threads
                u, v = x[0, r, low:high], x[dim - 1, r, low:high]
                sums[k] = _numba_piece(number, c, u, v, mean, rngs[np.int64(k)], noise[k])
            for j in range(dim):
                mean[j] = 0
                for k in range(threads):
                    mean[j] += sums[k, j] / n


def numba_parallel(example, x0, steps, dt):
    """One NumPy generator and one share of the particles for each core."""
    seeds = np.random.SeedSequence(0).spawn(numba.get_num_threads())
    rngs = numba.typed.List([np.random.Generator(np.random.SFC64(seed)) for seed in seeds])
    root = dt**0.5
    g0, g1 = (1.5, 0.4) if example.number == 1 else (1.0, 0.0)
    constants = (*example[1:4], example.rate, dt, root, COUPLING, 1, g0 * root, g1 * root)
    x = np.ascontiguousarray(x0.transpose(2, 0, 1)).copy()
    _numba_run(example.number, tuple(map(x.dtype.type, constants)), x, rngs, steps)
    return x.transpose(1, 2, 0)
