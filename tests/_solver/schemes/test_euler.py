"""Euler's step and its tamed form, against the paper's formula and known laws."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import KEY, Levy, assert_mean, biased, coarse, moments

import mvjax as mv
from mvjax.models import Example1, Example2, MeanFieldOU


@coarse
def test_one_step_in_the_plane_is_the_papers_formula():
    class Plane(mv.Model):
        growth = 2

        def local_drift(self, t, x):
            return -x * jnp.sum(x**2) + t

        def mean_field_drift(self, t, x, mu):
            return 0.3 * mu.mean()

        def diffusion(self, t, x, mu):
            return 1 + x**2

        def levy_measure(self):
            return mv.CompoundPoisson(6.0, mv.PointMass(0.5))

        def jump(self, t, x, mu, z):
            return jnp.cos(x) * z

    x = np.random.default_rng(0).normal(size=(300, 2)).astype(np.float32)
    options = {"t0": 0.5, "t1": 0.75, "dt": 0.25, "key": KEY}
    dw = mv.solve(Levy(rate=0), 0 * x, **options).final
    count = mv.solve(Levy(0, 6, 1, 0), 0 * x, **options).final
    square = (x**2).sum(axis=1, keepdims=True)
    drift = (-x * square + 0.5) / (1 + 0.5 * square) + 0.3 * x.mean(axis=0)
    expected = x + drift * 0.25 + (1 + x**2) * dw + np.cos(x) * 0.5 * (count - 6 * 0.25)
    assert_allclose(mv.solve(Plane(), x, **options).final, expected, atol=2e-5)


@pytest.mark.parametrize(
    ("model", "dt", "mean", "variance"),
    [  # From the fixed point of the scheme's one-step kernel, as N goes to infinity.
        (Example1(), 2**-4, -0.014390, 0.244750),
        (Example1(), 2**-6, -0.015793, 0.204806),
        (Example1(), 2**-8, -0.016326, 0.194250),
        (Example2(), 2**-4, 0, 0.132509),
        (Example2(), 2**-8, 0, 0.114947),
    ],
)
@biased
def test_tamed_euler_has_its_known_stationary_law(model, dt, mean, variance):
    times = np.arange(5, 45, 2)
    sol = mv.solve(
        model, mv.Normal(), n=20_000, t1=43, dt=dt, save_at=times, observe=moments, key=KEY
    )
    assert_mean(np.transpose(sol.observed), [mean, variance])


@pytest.mark.parametrize(("rate", "dt"), [(0.0, 2**-4), (2.0, 2**-6), (32.0, 2**-4)])
def test_ou_cumulants(rate, dt):
    """Euler's cumulants are geometric sums, which tend to the SDE's as dt goes to 0."""
    model = MeanFieldOU(a=-1, b=0.5, sigma=0.5, rate=rate, mark_mean=0.3, mark_scale=0.2)
    x = np.asarray(mv.solve(model, np.ones(200_000), t1=1, dt=dt, key=KEY).final, float)
    steps = round(1 / dt)
    decay = [dt * np.sum((1 - dt) ** (k * np.arange(steps))) for k in (2, 3)]
    centred = x - x.mean()
    assert abs(x.mean() - (1 - 0.5 * dt) ** steps) < 4.5 * 1.3 * x.std() / np.sqrt(len(x))
    assert_mean(centred**2, (0.25 + rate * (0.3**2 + 0.2**2)) * decay[0])
    assert_mean(centred**3 - 3 * x.var() * centred, rate * (0.3**3 + 3 * 0.3 * 0.2**2) * decay[1])


@coarse
def test_euler_blows_up_where_tamed_euler_does_not():
    options = {"n": 5000, "t1": 10, "dt": 2**-5, "key": KEY}
    start = mv.Normal(50.0, 1.0)
    assert np.abs(mv.solve(Example1(), start, **options).final).max() < 5
    with pytest.raises(mv.SimulationError, match=r"non-finite at t=0\.\d+.*TamedEuler"):
        mv.solve(Example1(), start, scheme=mv.Euler(), **options)
    assert not mv.solve(Example1(), start, scheme=mv.Euler(), throw=False, **options).ok
