"""Box and Muller's formula, and the two ways to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvjax._solver.noise.bits import STEP_ROUNDS, Counter, Stream, threefry
from mvjax._solver.noise.normals import _polar, normal, normals

pytestmark = pytest.mark.optimised

STREAM, STEP = Stream(jnp.uint32(1), jnp.uint32(2)), 7


def by_formula(first, second, finer=(0.5, 0.5)):
    first, second = first.view(np.int32), second.view(np.int32)
    radius = np.sqrt(-2 * np.log(((first & 0x7FFFFFFF) + finer[0]) / 2**31))
    pair = np.where(first < 0, -radius, radius) * np.exp(1j * np.pi * (second + finer[1]) / 2**32)
    return np.stack([pair.real, pair.imag], axis=1).ravel()


def words(pairs):
    return threefry((1, 2), (np.uint32(pairs), np.uint32(STEP)), STEP_ROUNDS)


@pytest.mark.parametrize("count", [1, 2, 3, 2001])  # XLA rearranges the arithmetic of one pair.
def test_both_ways_follow_the_formula(count):
    true = by_formula(*words(5 + np.arange(count)))[:count]
    particles, step = Counter.of(10).plus(np.arange(count)), Counter.of(STEP)
    assert_allclose(normals(STREAM, np.uint32(10), count, step, jnp.float32), true, atol=5e-6)
    assert_allclose(normal(STREAM, particles, step, jnp.float32), true, atol=5e-6)


def test_float64_adds_21_bits_to_each_word(x64):
    finer = [((w >> 11) + 0.5) / 2**21 for w in words(2**31 + np.arange(1000))]
    found = normals(STREAM, np.uint32(0), 2000, Counter.of(STEP), jnp.float64)
    assert_allclose(found, by_formula(*words(np.arange(1000)), finer), atol=1e-13)


def test_the_extreme_words_give_the_longest_and_the_shortest_radius():
    first = np.uint32([0, 2**31, 2**31 - 1, 2**32 - 1])
    radius, *_ = jax.jit(lambda w: _polar([(w, w)], jnp.float32))(first)
    reach = np.sqrt(2 * np.log(2.0**32))
    assert_allclose(radius, [reach, -reach, 0, 0], atol=3e-5)


def test_a_huge_cloud_stores_nothing_for_its_noise():
    def walk(x):
        def step(k, x):
            return x + normals(STREAM, np.uint32(0), len(x), Counter.of(0).plus(k), x.dtype)

        return jax.lax.fori_loop(0, 10, step, x)

    program = jax.jit(walk).lower(jax.ShapeDtypeStruct((2**25,), jnp.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**20
