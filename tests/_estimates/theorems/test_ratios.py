"""Each ratio at its own witness, against the paper's inequality in NumPy."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import mvjax as mv
from mvjax._estimates.theorems.ratios import CLOUD_ROWS, Ratios
from mvjax._estimates.theorems.search import Region

TABLES = np.random.default_rng(0).uniform(-1, 1, (50, CLOUD_ROWS, 2))


class Cubic(mv.Model):
    growth = 2

    def local_drift(self, t, x):
        return -x - x**3

    def mean_field_drift(self, t, x, mu):
        return 0.5 * mu.mean()

    def diffusion(self, t, x, mu):
        return 2 * mu.mean()

    def levy_measure(self):
        return mv.CompoundPoisson(3.0, mv.Uniform(0.0, 1.0), compensated=False)

    def jump(self, t, x, mu, z):
        return z * x


def evaluated(ratios):
    """The values, and the witnesses that they share."""

    def at(table):
        found = [ratio(Ratios(Cubic(), ()), table, Region(5.0, 0.01)) for ratio in ratios]
        return [value for value, _ in found], found[0][1]

    return jax.tree.map(np.squeeze, jax.device_get(jax.jit(jax.vmap(at))(TABLES)))


def test_the_ratios_of_the_local_drift(x64):
    ratios = [Ratios.L0, Ratios.minus_L1, lambda self, *at: self.L2(0.7, *at), Ratios.L4]
    values, witness = evaluated(ratios)
    x, y = witness["x1"], witness["x2"]
    slope = -1 - x**2 - x * y - y**2
    cross = ((y + y**3) * x**2 - (x + x**3) * y**2) / (x - y)
    expected = [
        slope**2 / (1 + x**4 + y**4),
        slope / (1 + x**2 + y**2),
        (cross + 0.7 * x**2 * y**2) / (1 + x**2 + y**2),
        cross**2 / (1 + x**4 + y**4 + x**4 * y**4),
    ]
    assert_allclose(values, expected, rtol=1e-7)


def test_the_ratios_of_the_mean_field_and_the_noise(x64):
    """The jumps have the mean 1.5 x, which counts as drift, and the mean square x²."""
    values, witness = evaluated([Ratios.L5, Ratios.lambda3, Ratios.M0])
    dx, dy = witness["x1"] - witness["x2"], witness["cloud1"] - witness["cloud2"]
    cost, dm = dx**2 + (dy**2).mean(axis=1), dy.mean(axis=1)
    expected = [
        (0.5 * dm + 1.5 * dx) ** 2 / cost,
        np.maximum(4 * dm**2, dx**2) / cost,
        np.maximum(4 * witness["cloud1"].mean(axis=1) ** 2, witness["x1"] ** 2),
    ]
    assert_allclose(values, expected, rtol=1e-7)
