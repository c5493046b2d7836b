"""Brownian motion inside a cell, and the noise that particles share."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import KEY, Levy, assert_mean

import mvjax as mv

pytestmark = pytest.mark.unchecked


def test_the_bridge_has_the_right_variance_at_any_depth():
    times = np.array([1e-6, 2.0**-13, 0.01, 0.3, 0.999])
    w = mv.solve(Levy(rate=0), np.zeros(5000), t1=1, dt=1, save_at=times, key=KEY).xs
    assert_mean(np.square(w).T / times, 1)


def test_common_noise_is_shared_and_independent_of_each_particles_own():
    class Shared(mv.Model):
        common: float

        def diffusion(self, t, x, mu):
            return 1.0

        def common_diffusion(self, t, x, mu):
            return self.common

    options = {"t1": 0.5, "dt": 0.25, "replicas": 1000, "key": KEY}
    own, both = (np.asarray(mv.solve(Shared(c), np.zeros(3), **options).final) for c in (0, 2))
    common = (both - own) / 2
    assert_allclose(common, common[:, [0, 0, 0]], atol=1e-5)
    assert_mean(common**2, 0.5)
    assert_mean(common * own, 0)
