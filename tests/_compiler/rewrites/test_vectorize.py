"""`vmap_last` against `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose
from support import KEY, Hard, quick_jit

import mvjax as mv
from mvjax._compiler.rewrites.vectorize import vmap_last

X = np.random.default_rng(0).normal(size=(3, 5)).astype("float32")
A = np.random.default_rng(1).normal(size=(3, 3)).astype("float32")
WIDE = np.random.default_rng(2).normal(size=(20, 3)).astype("float32")

# Each takes three coordinates to three.
MOVES = {
    "built": lambda x: jnp.array([x[1] * x[2], 2.0, -x[0]]),
    "stacked": lambda x: jnp.stack([*x][::-1]) * x,
    "joined": lambda x: jnp.concatenate([x[1:], jnp.ones(1)]),
    "set": lambda x: jnp.zeros(3).at[1].set(x[0]).at[-1].set(x[1]),
    "added twice": lambda x: x.at[np.array([0, 0, 2])].add(x),
    "dropped": lambda x: x.at[np.array([1, 7])].set(x[:2], mode="drop"),
    "picked": lambda x: x[np.array([2, 2, 0])],
    "filled": lambda x: x.at[np.array([0, 9, 1])].get(mode="fill", fill_value=4.0),
    "picked by value": lambda x: x * x[jnp.argmax(x)],
    "rolled": lambda x: jnp.roll(x, 1),
    "flipped": jnp.flip,
    "padded": lambda x: jnp.pad(x[::2], (1, 0), constant_values=x[1]),
    "split": lambda x: jnp.hstack(jnp.split(x, [1])[::-1]),
    "crossed": lambda x: jnp.cross(x, A[0]),
    "matrix": lambda x: A @ x + x @ A,
    "built matrix": lambda x: jnp.array([[x[0], 1.0, 0.0], [0.0, x[1], x[2]], [*A[0]]]).T @ x,
    "outer": lambda x: (jnp.outer(x, A[1]) + jnp.diag(x)).reshape(9)[1::3],
    "reshaped by columns": lambda x: jnp.outer(x, A[1]).reshape(9, order="F")[:3],
    "batched product": lambda x: jnp.einsum("ij,ij->i", A, jnp.outer(x, x)),
    "wide": lambda x: jnp.tanh(WIDE @ x) @ WIDE,
    "reduced": lambda x: x * jnp.sum(x) + jnp.prod(x) - jnp.max(x),
    "tested": lambda x: jnp.where((x > 0).all() | (x < -1).any(), x, 1.0),
    "clipped": lambda x: lax.clamp(-0.5, x, 0.5) + jnp.where(x > 0, jnp.cos(x), 0),
    "whole numbers": lambda x: (jnp.array([x[0] > 0, True, x[1] > 0]) * jnp.arange(3)) * x,
    "empty": lambda x: x + x[:0].sum(),
    "custom rule": jax.nn.relu,
    "branch": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.negative, x),
    "loop": lambda x: lax.scan(lambda c, row: (c * row + x, None), jnp.ones(3), A)[0],
    "loop with a counter": lambda x: lax.fori_loop(0, 3, lambda k, c: c + x[k], x),
    "loop that keeps": lambda x: lax.scan(lambda c, v: (c + v, c), 1.0, x, reverse=True)[1],
    "checkpoint": jax.checkpoint(lambda y: jnp.array([y[2], 1.0, jnp.sin(y[0])])),
    "sorted": lambda x: jnp.sort(x) + jnp.cumsum(x),
    "constant": lambda x: jnp.asarray(A[2]),
}


def assert_as_vmap(*names):
    def f(x):
        for name in names:
            x = MOVES[name](x)
        return x

    def with_slope(lifted):
        value, pull = jax.vjp(lifted, X)
        return value, *pull(X)

    found, true = quick_jit(
        lambda: [with_slope(lambda x: vmap_last(f, x)), with_slope(jax.vmap(f, -1, -1))]
    )()
    assert_allclose(found, true, rtol=1e-4, atol=1e-5 * np.abs(true).max())


@pytest.mark.parametrize("name", MOVES)
def test_one_operation_on_a_whole_vector_and_on_one_that_was_built(name):
    assert_as_vmap(name, "stacked", name)


@given(st.lists(st.sampled_from([*MOVES]), min_size=2, max_size=4))
def test_any_chain_of_operations(names):
    assert_as_vmap(*names)


def test_a_built_vector_is_joined_only_once():
    def f(x):
        return x + jnp.array([x[1], x[0], 0.0]) + jnp.array([1.0, x[2], x[2]])

    assert str(jax.make_jaxpr(lambda x: vmap_last(f, x))(X)).count("concatenate") == 1


def test_a_shared_lookup_keeps_its_derivative():
    def f(table, k):
        return vmap_last(lambda x: x * table[k], X).sum()

    assert_allclose(jax.jit(jax.grad(f))(A[0], 1), [0, X.sum(), 0], rtol=1e-6)


def test_a_float64_matrix_serves_both_precisions_in_turn():
    def run():
        return mv.solve(Hard(), np.ones((4, 2)), t1=0.1, dt=0.1, key=KEY).final

    with jax.enable_x64():
        wide = np.asarray(run())
    assert_allclose(run(), wide, rtol=1e-4)
