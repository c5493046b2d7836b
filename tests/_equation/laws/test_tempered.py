"""What stands in for a tempered stable measure, against SciPy's integrals of its density."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import mvjax as mv
from mvjax._equation.laws.levy import source_of

INTENSITY, DECAY, CUTOFF = np.array([0.1, 0.3]), np.array([2.0, 7.0]), 0.2


def moment(order, alpha, low, high):
    """∫ z^order ν(dz) over low < |z| < high."""

    def side(decay):
        return integrate.quad(lambda z: z ** (order - 1 - alpha) * np.exp(-decay * z), low, high)[0]

    return np.sum(INTENSITY * [(-1) ** order, 1] * [*map(side, DECAY)])


@jax.jit
def parts(measure):
    return source_of(measure).small_jumps(), source_of(measure).quadrature()


@pytest.mark.parametrize("alpha", [0.0, 0.5, 1.5])
def test_small_jumps_and_the_quadrature_have_the_measures_moments(x64, alpha):
    measure = mv.TemperedStable(INTENSITY, DECAY, alpha, CUTOFF, compensated=alpha > 1)
    (drift, level), (nodes, masses) = jax.device_get(parts(measure))
    assert_allclose(level**2, moment(2, alpha, 0, CUTOFF), rtol=1e-4)
    assert drift == (None if alpha > 1 else pytest.approx(moment(1, alpha, 0, CUTOFF), rel=1e-3))
    for order in range(4):
        assert_allclose(masses @ nodes**order, moment(order, alpha, CUTOFF, np.inf), rtol=1e-6)
