"""Each built-in model against a value known by other means. Its docstring gives the source."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import KEY, assert_mean, moments

import mvjax as mv
from mvjax import models

WEAK2 = mv.TamedWeak2()


def settled(model, x0, observe, *, n, dt=2**-4, start=30, gap=5, scheme=WEAK2):
    times = start + gap * np.arange(16)
    options = {"t1": times[-1], "save_at": times, "scheme": scheme, "key": KEY}
    return mv.solve(model, x0, n=n, dt=dt, observe=observe, **options).observed


@pytest.mark.parametrize(("sigma", "mean"), [(0.5, 0.922454), (0.8, 0.666138), (1.3, 0)])
def test_desai_zwanzig(sigma, mean):
    means, _ = settled(models.DesaiZwanzig(sigma=sigma), mv.PointMass(1.0), moments, n=10_000)
    assert_mean(means, mean, bias=0.002)


@pytest.mark.parametrize(("coupling", "r"), [(1.5, 0.724159), (2, 0.831462), (4, 0.930152)])
def test_kuramoto(coupling, r):
    def order(t, mu):
        return jnp.hypot(mu.expect(jnp.cos), mu.expect(jnp.sin))

    assert_mean(settled(models.Kuramoto(coupling), mv.Normal(), order, n=5000), r, bias=0.001)


def test_granular_media():
    model = models.GranularMedia(method=mv.ParticleMesh(256))
    _, variances = settled(model, mv.Normal(), moments, n=10_000, dt=2**-6, start=3, gap=1)
    assert_mean(variances, 0.426996, bias=0.002)


def test_burgers():
    x = mv.solve(models.Burgers(), np.zeros(2000), t1=1, dt=2**-7, replicas=8, key=KEY).final
    shares = (x[..., None] <= np.array([0, 0.25, 0.5, 1])).mean(axis=1)
    assert_mean(shares, [0.039910, 0.176261, 0.5, 0.960090], bias=0.004)


@pytest.mark.parametrize(("spot", "price"), [(90, 0.527638), (100, 4.391246), (110, 12.643406)])
def test_merton(spot, price):
    s = mv.solve(models.Merton(), np.full(400_000, spot), t1=0.25, dt=2**-8, key=KEY).final
    assert_mean(np.exp(-0.05 * 0.25) * np.maximum(s - 100, 0), price, bias=0.003)


def test_cucker_smale_conserves_momentum_and_flocks():
    x0 = np.random.default_rng(0).normal(size=(50, 4)).astype("float32")

    def velocities(beta):
        model = models.CuckerSmale(beta=beta, sigma=0)
        return mv.solve(model, x0, t1=1, dt=2**-10, key=KEY).final[:, 2:]

    assert_allclose(velocities(0.25).mean(axis=0), x0[:, 2:].mean(axis=0), atol=1e-5)
    assert_allclose(velocities(0).var(axis=0), np.exp(-2) * x0[:, 2:].var(axis=0), rtol=2e-3)


def test_fitzhugh_nagumo_without_noise_is_its_ode():
    def slope(t, y):
        v, w = y.reshape(2, -1)
        return np.append(v - v**3 / 3 - w + 0.5 + v.mean() - v, 0.08 * (v + 0.7 - 0.8 * w))

    x0 = np.array([[0.0, 0.0], [1.0, -0.5], [-1.0, 0.3]])
    exact = solve_ivp(slope, (0, 10), x0.T.ravel(), rtol=1e-9).y[:, -1].reshape(2, -1).T
    sol = mv.solve(models.FitzHughNagumo(sigma=0), x0, t1=10, dt=2**-5, scheme=WEAK2, key=KEY)
    assert_allclose(sol.final, exact, atol=1e-4)


def test_interbank_has_a_random_mean_and_a_known_conditional_variance():
    options = {"t1": 1, "dt": 2**-6, "replicas": 2000, "observe": moments, "key": KEY}
    means, variances = mv.solve(models.Interbank(), np.zeros(200), **options).observed
    assert_mean(means**2, 0.25 + 0.75 / 200)
    assert_mean(variances, 0.75 * -np.expm1(-2) / 2, bias=0.003)


def test_spiking_neurons():
    rate = max(np.roots([np.pi / 2, -0.5, -1]))
    means, _ = settled(models.SpikingNeurons(), mv.Uniform(), moments, n=5000, start=8, gap=2)
    assert_mean(means, rate, bias=0.002)
