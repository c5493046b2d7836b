"""Jump events, whatever the blocks and the rounds."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, Levy, assert_mean, coarse, jumping

import mvjax as mv
from mvjax._solver.noise.blocks import BLOCK, SHORT_BLOCKS
from mvjax._solver.noise.events import has_dense_jumps

pytestmark = pytest.mark.unchecked

N = 2 * BLOCK + 900


def counts(rate, n=N, **options):
    options = {"t1": 1, "dt": 1, "key": KEY} | options
    return mv.solve(Levy(0, rate, 1, 0), np.zeros(n), **options).xs


def test_each_block_has_the_rate_and_none_shares_its_events():
    found = np.asarray(counts(200.0)[0])
    blocks = np.split(found, [*SHORT_BLOCKS, BLOCK, 2 * BLOCK])
    for block in blocks:
        assert abs(block.mean() - 200) < 4.5 * np.sqrt(200 / len(block))
    assert_mean((found - 200) ** 2, 200)
    assert found.min() > 100  # Seven standard deviations. No particle is left out.
    for lag in (1, BLOCK):
        assert_mean((found[lag:] - 200) * (found[:-lag] - 200), 0)


@pytest.mark.parametrize("n", [1, 17, 300, 1025, 2049])
def test_a_small_system_has_the_first_jumps_of_a_large_one(n):
    assert_array_equal(counts(3.0, n)[0], counts(3.0)[0, :n])


@pytest.mark.parametrize("rate", [0.13, 5.0])
def test_wide_rounds_find_the_events_that_narrow_ones_do(rate):
    assert has_dense_jumps(rate, N)  # Unless jit hides it.
    options = {"save_at": [0.3, 1.0, 1.7], "t1": 2}
    hidden = jax.jit(lambda rate: counts(rate, **options))(rate)
    assert_array_equal(counts(rate, **options), hidden)


@coarse
def test_jumps_in_turn_each_act_on_the_last():
    measure = mv.CompoundPoisson(5.0, mv.PointMass(1.0), compensated=False)
    model = jumping(lambda x, z: 0.5 * z * x, measure)
    sol = mv.solve(model, np.ones(N), t1=1, dt=1, scheme=mv.TamedWeak2(), key=KEY)
    assert_allclose(sol.final, 1.5 ** counts(5.0)[0], rtol=1e-5)
