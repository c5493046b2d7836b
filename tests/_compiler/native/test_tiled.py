"""A program in tiles, against the same sums on whole arrays."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from support import in_native_code

from mvjax._compiler.native import TILES, WHOLE, Cut, Unsupported, in_tiles, lanes, launch

RNG = np.random.default_rng(0)


def relax(x, pull, total, steps):
    """Some steps in which each number needs a sum of all. It also returns each step's numbers."""

    def step(x, _):
        x = x + pull * (total(jnp.sin(x)) - x)
        return x, x

    return lax.scan(step, x, length=steps)


def whole(x, pull, steps=5):
    return relax(x, pull, jnp.mean, steps)


def tiled(x, pull, piece=16, steps=5):
    n = len(x)

    def mean(values):
        is_real = lax.axis_index(TILES) * piece + jnp.arange(piece) < n
        return lax.psum(jnp.where(is_real, values, 0).sum(), TILES) / n

    cuts = partial(jax.tree.map, lambda a: Cut(piece, n))
    return in_tiles(lambda x: relax(x, pull, mean, steps), x, cuts, -(-n // piece), steps, 1e6)


def assert_close(found, true):
    jax.tree.map(partial(assert_allclose, rtol=2e-5, atol=2e-6), found, true)


@settings(max_examples=8)
@given(st.integers(1, 200), st.integers(1, 70))
def test_any_length_in_tiles_of_any_length(n, piece):
    x = RNG.normal(size=n).astype("float32")
    assert_close(jax.jit(partial(tiled, piece=min(piece, n)))(x, 0.3), whole(x, 0.3))


def test_both_modes_of_derivative():
    x = RNG.normal(size=50).astype("float32")

    def slopes(f):
        def loss(x, pull):
            end, path = f(x, pull)
            return jnp.sum(end**2) + jnp.sum(jnp.cos(path[::2]))

        return jax.jit(lambda: [d(loss, (0, 1))(x, 0.3) for d in (jax.grad, jax.jacfwd)])

    assert_close(slopes(tiled)(), slopes(whole)())
    assert "stablehlo.while" not in slopes(tiled).lower().as_text()


@pytest.mark.parametrize(("systems", "n"), [(3, 50), (70, 5)], ids=["one by one", "in lanes"])
def test_nested_batches_with_shared_and_own_operands(systems, n, monkeypatch):
    x, pulls = RNG.normal(size=(systems, n)).astype("float32"), np.float32([0.1, 0.4])
    groups = []
    monkeypatch.setattr(lanes, "launch", lambda *a: groups.append(a[0].tiles) or launch.launch(*a))

    def batched(f):
        return jax.jit(jax.vmap(jax.vmap(f, (0, None)), (None, 0)))(x, pulls)

    assert_close(batched(partial(tiled, piece=min(n, 16))), batched(whole))
    assert groups == [3] * (n == 5)


@pytest.mark.parametrize("systems", [1, 3, 12])
def test_the_threads_change_no_bit(systems, monkeypatch):
    x, found = RNG.normal(size=(systems, 1000)).astype("float32"), []
    x[:, ::7] *= 1e-38  # A thread that did not flush these to 0 would show.
    for cores in (1, 2, 3, 7):
        monkeypatch.setattr(launch, "available_cores", lambda cores=cores: cores)
        run = jax.jit(jax.vmap(lambda x: (tiled(x, 0.3, steps=200), tiled(x, 1e-39))))
        found += [run(x) for _ in range(5)]
    for other in found[1:]:
        jax.tree.map(assert_array_equal, other, found[0])


def test_a_gather_of_all_tiles_and_its_transpose():
    def tile(x):
        return jnp.tanh(x[:, None] * lax.all_gather(x, TILES, tiled=True)[::3]).sum(1)

    def found(x):
        return in_tiles(tile, x, lambda _: Cut(8, 24), 3)

    def true(x):
        return jnp.tanh(x[:, None] * x[::3]).sum(1)

    def with_slope(f):
        return jax.jit(lambda x: (f(x), jax.grad(lambda x: jnp.sum(f(x) ** 2))(x)))

    x = RNG.normal(size=24).astype("float32")
    assert_close(with_slope(found)(x), with_slope(true)(x))
    assert "stablehlo.tanh" not in with_slope(found).lower(x).as_text()


TURNS = {
    "swap": lambda a, b: (b, a),
    "both": lambda a, b: (a + b, a - b),
    "one result twice": lambda a, b: (a + b,) * 2,
    "reverse": lambda a, b: (a[::-1] + 1, b),
    "shift up": lambda a, b: (jnp.concatenate([b[:1], 2 * a[:-1]]), b + 1),
    "shift down": lambda a, b: (jnp.concatenate([2 * a[1:], b[:1]]), b + 1),
    "overlapping halves": lambda a, b: (jnp.concatenate([2 * a[100:250], 3 * a[75:225]]), b),
    "first entry": lambda a, b: (a - a[0] + 1, b),
    "read later": lambda a, b: (a + 1, b + a * (a + 1).max()),
    "update": lambda a, b: (a.at[b[0].astype(int) % 7].add(1.0), b + a),
    "branch": lambda a, b: (lax.cond(a[0] > b[1], lambda: b, lambda: a + 3), a),
}


@pytest.mark.parametrize("turn", TURNS.values(), ids=TURNS)
def test_a_loop_overwrites_nothing_that_it_still_needs(turn):
    def f(a, b):
        return lax.fori_loop(0, 3, lambda _, pair: turn(*pair), (a, b)), a

    a, b = RNG.integers(-9, 9, (2, 300)).astype("float32")
    jax.tree.map(assert_array_equal, in_native_code(f, a, b), f(a, b))


def test_a_sum_in_a_branch_that_only_some_tiles_take_is_refused():
    def tile(x):
        return lax.cond(x[0] > 0, lambda: x + lax.psum(x.sum(), TILES), lambda: x)

    with pytest.raises(Unsupported, match="only some take"):
        in_tiles(tile, jnp.ones(16), lambda _: Cut(8, 16), 2)


def test_an_unknown_operation_matters_only_if_a_result_needs_it():
    x = jnp.arange(8.0)
    assert_array_equal(in_native_code(lambda x: (jnp.sort(x), -x)[1], x), -x)
    with pytest.raises(Unsupported, match=r"uses sort, on .*test_tiled"):
        in_tiles(lambda x: jnp.sort(x), x, lambda _: WHOLE, 1)  # noqa: PLW0108 (it has a line)


def test_an_exported_program_needs_no_native_code():
    x = RNG.normal(size=50).astype("float32")
    exported = jax.export.export(jax.jit(tiled))(x, 0.3)
    assert "mvjax_" not in exported.mlir_module()
    assert_close(exported.call(x, 0.3), whole(x, 0.3))
