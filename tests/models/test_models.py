"""Each built-in model against a value known by other means. Its docstring gives the source."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import KEY, assert_mean, moments

import mvjax as mv
from mvjax import models

WEAK2 = mv.TamedWeak2()


def order(t, mu):
    return jnp.hypot(mu.expect(jnp.cos), mu.expect(jnp.sin))


def settled(model, x0, observe, *, n, dt=2**-4, start=30, gap=5, scheme=WEAK2):
    times = start + gap * np.arange(16)
    options = {"t1": times[-1], "save_at": times, "scheme": scheme, "key": KEY}
    return mv.solve(model, x0, n=n, dt=dt, observe=observe, **options).observed


@pytest.mark.parametrize(("sigma", "mean"), [(0.5, 0.922454), (0.8, 0.666138), (1.3, 0)])
def test_desai_zwanzig(sigma, mean):
    means, _ = settled(models.DesaiZwanzig(sigma=sigma), mv.PointMass(1.0), moments, n=10_000)
    assert_mean(means, mean, bias=0.002)


@pytest.mark.parametrize(("coupling", "r"), [(1.5, 0.724159), (2, 0.831462), (4, 0.930152)])
@pytest.mark.long
def test_kuramoto(coupling, r):
    assert_mean(settled(models.Kuramoto(coupling), mv.Normal(), order, n=5000), r, bias=0.001)


@pytest.mark.long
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


@pytest.mark.parametrize(("alpha", "dt", "share"), [(0.0, 2**-5, 0.317311), (0.5, 2**-7, 0.378761)])
def test_default_contagion(alpha, dt, share):
    model = models.DefaultContagion(alpha)
    sol = mv.solve(model, model.initial_law(), n=10**6, t1=1, dt=dt, key=KEY)
    assert_allclose(np.isfinite(sol.hit_time).mean(), share, atol=0.003)


@pytest.mark.parametrize(("coupling", "rate"), [(0.0, 0.119976), (0.5, 0.134775)])
@pytest.mark.long
def test_integrate_and_fire(coupling, rate):
    model, options = models.IntegrateAndFire(coupling=coupling), {"dt": 2**-7, "key": KEY}
    early = mv.solve(model, model.initial_law(), n=40_000, t1=5, **options)
    late = mv.solve(model, early, t1=25, **options)
    assert_allclose((late.hit_count - early.hit_count).mean() / 20, rate, rtol=0.02)


@pytest.mark.parametrize("coupling", [2.0, 4.0])
@pytest.mark.long
def test_random_kuramoto(coupling):
    model = models.RandomKuramoto(coupling=coupling)
    r = settled(model, mv.Normal(), order, n=50_000, dt=2**-6, start=10, gap=0.5, scheme=mv.Euler())
    assert_allclose(r.mean(), (1 - 1 / coupling) ** 0.5, atol=0.008)


@pytest.mark.long
def test_vicsek_with_many_neighbours_is_kuramoto():
    def heading(t, mu):
        return jnp.hypot(*mu.expect(lambda y: jnp.array([jnp.cos(y[2]), jnp.sin(y[2])])))

    model, x0 = models.Vicsek(length=4.0), mv.Uniform([0, 0, -1], [4, 4, 1])
    r = settled(model, x0, heading, n=2000, dt=2**-6, start=4, gap=1, scheme=mv.Euler())
    assert_mean(r, 0.831462, bias=0.006)


@pytest.mark.long
def test_a_step_of_vicsek_is_the_sum_over_its_neighbours():
    x = np.random.default_rng(0).uniform(0, 10, (400, 3))
    gaps = (x[:, None, :2] - x[:, :2] + 5) % 10 - 5
    near = np.square(gaps).sum(axis=-1) <= 1
    turn = 2 * (near * np.sin(x[:, 2] - x[:, 2:])).sum(axis=1) / near.sum(axis=1)
    moved = x + 0.1 * np.c_[np.cos(x[:, 2]) / 2, np.sin(x[:, 2]) / 2, turn]
    moved[:, :2] %= 10
    assert_allclose(
        mv.solve(models.Vicsek(sigma=0), x, t1=0.1, dt=0.1, key=KEY).final, moved, 0, 1e-5
    )


@pytest.mark.parametrize("chi", [2 * np.pi, 6 * np.pi])
@pytest.mark.long
def test_keller_segel(chi):
    model, options = models.KellerSegel(chi), {"n": 500, "replicas": 40, "save_at": [0, 0.25]}
    xs = mv.solve(model, model.initial_law(), t1=0.25, dt=2**-7, key=KEY, **options).xs
    growth = np.diff(np.square(xs).sum(axis=-1).mean(axis=-1)) / 0.25
    assert_mean(growth, 4 - chi / (2 * np.pi), bias=0.04)


def test_two_gaussian_vortices():
    model = models.PointVortices(mv.PerParticle(np.tile([2.0, -2.0], 2000)))
    x0 = np.random.default_rng(0).normal(size=(4000, 2)) * np.tile([[0.3], [0.6]], (2000, 1))
    ring = np.exp(2j * np.pi * np.arange(64) / 64)

    def speed(t, mu):
        u = jax.vmap(lambda x: model.velocity(x, mu))(0.5 * np.c_[ring.real, ring.imag])
        return jnp.mean(u[:, 1] * ring.real - u[:, 0] * ring.imag)

    sol = mv.solve(model, x0, t1=0.5, dt=2**-5, observe=speed, key=KEY)
    assert_allclose(sol.observed, 0.13586, atol=0.012)  # 3 standard errors.


@pytest.mark.long
def test_local_stochastic_volatility_reprices_a_flat_smile():
    model = models.LocalStochasticVolatility()
    x = mv.solve(model, model.initial_law(), n=200_000, t1=1, dt=2**-7, key=KEY).final
    calls = np.maximum(np.exp(x[:, :1]) - np.array([0.8, 1, 1.2]), 0)
    assert_mean(calls, [0.21186, 0.07966, 0.02147], bias=3e-4)


def test_consensus_finds_the_global_minimum():
    model = models.ConsensusOptimisation()
    x = mv.solve(model, model.initial_law(), n=2000, t1=16, dt=2**-5, key=KEY).final
    assert_allclose(np.median(x, axis=0), [1, 1], atol=0.02)
    assert np.quantile(np.abs(x - 1), 0.99) < 0.03


@pytest.mark.parametrize(("delay", "grows"), [(0.74, False), (0.82, True)])
def test_delayed_inhibition_oscillates_beyond_its_critical_delay(delay, grows):
    model, ts = models.DelayedInhibition(delay=delay), np.linspace(0, 30, 301)
    options = {"t1": 30, "dt": 0.02, "save_at": ts, "scheme": WEAK2, "key": KEY}
    means, _ = mv.solve(model, model.initial_law(), n=50_000, observe=moments, **options).observed
    assert np.ptp(means[-50:]) > 0.4 if grows else np.ptp(means[-50:]) < 0.1


def test_run_and_tumble():
    model = models.RunAndTumble(speed=2.0, rate=1.5, attraction=0.5, sigma=0.5)
    final = mv.solve(model, model.initial_law(), n=50_000, t1=12, dt=2**-7, key=KEY).final
    assert_mean((final["place"] - final["place"].mean()) ** 2, 4 / 0.5 / 3.5 + 0.25, bias=0.01)
    assert set(np.unique(final["direction"])) == {-1, 1}


def test_sir_spares_the_share_that_the_final_size_equation_gives():
    model, options = models.SIR(), {"n": 10_000, "replicas": 8, "t1": 48, "dt": 2**-5, "key": KEY}
    status = mv.solve(model, model.initial_law(), **options).final["status"]
    assert_mean((status == 0).mean(axis=1), 0.199796, bias=0.003)


def test_fleming_viot():
    model = models.FlemingViot(sigma=3.0, length=2.0)
    x = mv.solve(model, model.initial_law(), n=50_000, t1=1, dt=2**-8, key=KEY).final
    assert_mean((x - 1) ** 2, 4 * 0.047358, bias=0.002)
