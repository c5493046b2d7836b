"""The sampling floor, against order statistics and the rate in N."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import KEY

import mvjax as mv


def test_the_floor_of_the_uniform_law():
    exact = (1 / (3 * 501)) ** 0.5  # Twice the mean variance of the order statistics.
    assert_allclose(mv.sampling_floor(mv.Uniform(), n=500, key=KEY, repeats=400), exact, rtol=0.1)
    cloud = np.random.default_rng(0).random(500)
    assert_allclose(mv.sampling_floor(cloud, key=KEY, repeats=400), exact, rtol=0.15)


@pytest.mark.parametrize(("dim", "rate"), [(1, 1 / 2), (2, 1 / 2), (4, 1 / 4)])
def test_a_clouds_floor_falls_at_the_rate_of_its_dimension(dim, rate):
    cloud = np.random.default_rng(0).random((40, dim))
    small, large = (mv.sampling_floor(cloud, n=n, key=KEY) for n in (20, 320))
    assert_allclose(large / small, 16**-rate)
