"""The generator, the counters and the normals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import KEY, Levy

import mvjax as mv
from mvjax._solver.noise.bits import (
    STEP_ROUNDS,
    Counter,
    Stream,
    exponential,
    root_stream,
    threefry,
    two_sided_uniform,
)
from mvjax._solver.noise.normals import normal

pytestmark = pytest.mark.unchecked

ONES = (0xFFFFFFFF, 0xFFFFFFFF)
PI = (0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344)
# The known-answer vectors of Random123 (Salmon, Moraes, Dror and Shaw).
VECTORS = [
    (13, (0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
    (13, ONES, ONES, (0xFD36D048, 0x2D17272C)),
    (13, *PI, (0xBA3E4725, 0xF27D669E)),
    (20, (0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
    (20, ONES, ONES, (0x1CB996FC, 0xBB002BE7)),
    (20, *PI, (0xC4923A9C, 0x483DF7A0)),
]
words = st.integers(0, 2**32 - 1) | st.sampled_from([2**31 - 1, 2**31, 2**32 - 1])


def value(counter):
    return (int(counter.high) << 32) + int(counter.low)


@pytest.mark.parametrize(("rounds", "counter", "key", "expected"), VECTORS)
def test_threefry_matches_the_published_vectors(rounds, counter, key, expected):
    key, counter = tuple(np.uint32(key)), tuple(np.uint32(counter))
    assert tuple(map(int, threefry(key, counter, rounds))) == expected
    assert tuple(map(int, jax.jit(threefry, static_argnums=2)(key, counter, rounds))) == expected


@pytest.mark.parametrize("output", [0, 1])
def test_each_counter_bit_flips_each_bit_of_a_step_half_the_time(output):
    size = 2**15
    counter = np.array(np.divmod(np.arange(size, dtype=np.uint32), 256))
    base = threefry((123456789, 987654321), tuple(counter), STEP_ROUNDS)[output]
    for which, bit in np.ndindex(2, 32):
        flipped = counter.copy()
        flipped[which] ^= np.uint32(1 << bit)
        change = base ^ threefry((123456789, 987654321), tuple(flipped), STEP_ROUNDS)[output]
        share = np.unpackbits(change.view(np.uint8)).reshape(size, 32).mean(axis=0)
        # A low bit pairs the counters up, which halves the sample.
        assert np.abs(share - 0.5).max() < 5 * 0.5 / np.sqrt(size / 2)


@given(words, words, words)
def test_counters_carry_past_32_bits(start, a, b):
    assert value(Counter.of(start).plus(np.uint32(a))) == start + a
    assert value(Counter.of(start).plus_product(np.uint32(a), np.uint32(b))) == start + a * b


@pytest.mark.parametrize("boundary", [2**31, 2**32])
def test_particles_and_steps_do_not_wrap(boundary):
    stream = Stream(jnp.uint32(1), jnp.uint32(2))
    low, high = (Counter.of(start).plus(np.arange(1000)) for start in (0, boundary))
    zero = Counter.of(0)
    for first, second in [((low, zero), (high, zero)), ((zero, low), (zero, high))]:
        a, b = normal(stream, *first, jnp.float32), normal(stream, *second, jnp.float32)
        assert abs(np.corrcoef(a, b)[0, 1]) < 0.15


@pytest.mark.parametrize("boundary", [2**31, 2**32])
def test_a_run_crosses_a_step_boundary(boundary):
    def run(t0, t1):
        return mv.solve(Levy(), np.zeros(500), t0=t0, t1=t1, dt=1.0, key=KEY).final

    after = run(boundary, boundary + 2)
    np.testing.assert_allclose(
        run(boundary - 2, boundary + 2), run(boundary - 2, boundary) + after, atol=1e-5
    )
    assert abs(np.corrcoef(after, run(0, 2))[0, 1]) < 0.2


def test_float64_draws_have_53_bits(x64):
    bits = jnp.array([2**30] * 2, jnp.uint32), jnp.array([0, 1 << 11], jnp.uint32)
    assert np.diff(two_sided_uniform(bits, jnp.float64)[1])[0] == 2.0**-53


def test_increments_are_normal_in_the_tails_and_uncorrelated():
    sol = mv.solve(Levy(rate=0), np.zeros(200_000), t1=40, dt=1, save_at=range(41), key=KEY)
    z = np.diff(np.asarray(sol.xs, float), axis=0)
    for level in (1, 2, 3, 4, 4.5):
        expected = z.size * stats.norm.sf(level)
        for count in ((z > level).sum(), (z < -level).sum()):
            assert abs(count - expected) < 4.5 * np.sqrt(expected)
    for values in (z, (z**2 - 1) / np.sqrt(2)):
        for steps, particles in [(0, 1), (0, 2), (0, 4096), (1, 0), (2, 0), (1, 1), (16, 0)]:
            product = values * np.roll(values, (steps, particles), axis=(0, 1))
            assert abs(product.mean()) < 4.5 / np.sqrt(z.size)


@pytest.mark.parametrize(("dtype", "depth"), [("float32", 33), ("float64", 54)])
def test_uniforms_stay_inside_the_interval_at_both_ends(x64, dtype, depth):
    word = jnp.array([0, 2**31 - 1, 2**31, 2**32 - 1], jnp.uint32)
    upper, p = two_sided_uniform((word, jnp.array([0, ONES[0]] * 2, jnp.uint32)), jnp.dtype(dtype))
    assert upper.tolist() == [False, False, True, True]
    assert_allclose(p, [2.0**-depth, 0.5] * 2, rtol=1e-15)


def test_exponentials_keep_their_digits_for_the_rarest_events():
    bits = np.unique(np.geomspace(1, 0.99 * 2**32, 5000).astype(np.uint32)) - 1
    assert_allclose(jax.jit(exponential)(bits), -np.log1p(-(bits + 0.5) / 2**32), rtol=2e-6)


@pytest.mark.parametrize("length", [2, 4])
def test_every_word_of_a_key_counts(length):
    keys = np.eye(length + 1, length, dtype=np.uint32)
    assert len({tuple(map(int, root_stream(key))) for key in keys}) == length + 1
