"""The default cutoff has no unit, and any cutoff is watched."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, assert_mean, jumping

import mvjax as mv
from mvjax._equation.laws.levy import source_of

POWERS = st.integers(-6, 6).map(lambda k: 10.0**k)


@given(st.floats(0, 1.95), POWERS, POWERS, POWERS)
def test_the_default_follows_the_units_and_keeps_a_step_cheap(alpha, activity, length, time):
    intensity, decay = activity * np.array([1, 0.1]), np.array([1.0, 30.0])
    plain = source_of(mv.TemperedStable(intensity, decay, alpha), 0.01)
    measure = mv.TemperedStable(intensity * length**alpha / time, decay / length, alpha)
    assert source_of(measure, 0.01 * time).cutoff == pytest.approx(length * plain.cutoff)
    assert plain.rate * 0.01 < 40


class Gamma(mv.Model):
    sigma: float
    cutoff: float | None = None

    def levy_measure(self):
        return mv.VarianceGamma(self.sigma, 2.0, cutoff=self.cutoff)

    def jump(self, t, x, mu, z):
        return z


def final(model, n):
    return mv.solve(model, mv.PointMass(0.0), n=n, t1=1, dt=0.25, key=KEY).final


@pytest.mark.parametrize("sigma", [0.002, 2000.0])
@pytest.mark.long
def test_variance_gamma_has_its_kurtosis_in_any_unit(sigma):
    assert_mean((final(Gamma(sigma), 200_000) / sigma) ** 4, 3 * (1 + 2.0))


@pytest.mark.long
def test_a_coarse_cutoff_warns():
    with pytest.warns(mv.AccuracyWarning, match="smaller cutoff"):
        final(Gamma(0.002, 0.01), 200)
    assert np.isfinite(final(Gamma(0.2, 0.01), 200)).all()


@pytest.mark.long
def test_so_does_a_jump_that_is_not_linear_below_it():
    measure = mv.TemperedStable(1.0, 1.0, 0.9, cutoff=0.1, compensated=False)
    with pytest.warns(mv.AccuracyWarning, match="smaller cutoff"):
        final(jumping(lambda x, z: abs(z), measure), 200)
