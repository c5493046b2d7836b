"""The circular mean, against SciPy's."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import circmean
from support import KEY, model_of

import mvjax as mv

CLOUD = np.random.default_rng(0).normal(0, 0.1, 300)


@given(period=st.floats(1e-6, 1e6), centre=st.floats(0.02, 0.98), turns=st.integers(-3, 3))
def test_it_is_scipys_and_near_brings_it_round(period, centre, turns):
    x = (centre + CLOUD) % 1
    mu, right = mv.Measure(period * x), circmean(x, 1, 0)
    assert mu.circular_mean(period=period) / period == pytest.approx(right, abs=1e-5)
    near = mu.circular_mean(period=period, near=period * (centre + turns + 0.4))
    assert near / period == pytest.approx(right + turns, abs=1e-5)


def test_each_coordinate_has_the_period_of_its_walls():
    model = model_of(boundary=lambda self: mv.Periodic([-1, None, 100], [1, None, 107]))
    x = np.stack([(CLOUD + 1.9) % 2 - 1, CLOUD + 500, 100 + (CLOUD + 0.05) % 7], axis=1)

    def observe(t, mu):
        return mu.circular_mean(), mu.weighted(lambda y, _: y[1] > 500).normalised().circular_mean()

    sol = mv.solve(model, x, t1=1, dt=1, observe=observe, key=KEY)
    for found, part in zip(sol.observed, (x, x[CLOUD > 0]), strict=True):
        right = circmean(part[:, 0], 1, -1), part[:, 1].mean(), circmean(part[:, 2], 107, 100)
        assert_allclose(found[0], right, rtol=1e-5)


def test_its_derivative_in_a_shift_is_one():
    def mean(shift):
        return mv.Measure((CLOUD + shift) % 1).circular_mean(period=1.0)

    assert jax.grad(mean)(0.01) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("period", "message"), [(None, "needs a period"), ([1, 2], "2 entries"), (-1.0, "period")]
)
def test_a_missing_or_wrong_period_is_refused(period, message):
    with pytest.raises(ValueError, match=message):
        mv.Measure(CLOUD).circular_mean(period=period)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("std", r"jnp.sqrt\(mu.var\(\)\)"),
        ("quantlie", "Write mu.quantile"),
        ("skew", r"mu.expect\(f\)"),
    ],
)
def test_a_method_that_mu_lacks_gets_advice(name, advice):
    model = model_of(mean_field_drift=lambda self, t, x, mu: getattr(mu, name)())
    with pytest.raises(AttributeError, match=f"mu has no '{name}'.*{advice}"):
        mv.solve(model, CLOUD, t1=1, dt=1, key=KEY)
