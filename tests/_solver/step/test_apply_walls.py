"""Walls against the laws of Brownian motion near them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from support import (
    EULER_FIRST,
    KEY,
    SCHEMES,
    assert_mean,
    biased,
    coarse,
    jumping,
    model_of,
    name_of,
)

import mvjax as mv

long = pytest.mark.long


class Walled(mv.Model):
    boundary: Any
    drift: Any = 0.0
    sigma: Any = 1.0

    def local_drift(self, t, x):
        return self.drift

    def diffusion(self, t, x, mu):
        return self.sigma


def run(model, start, n=100_000, **options):
    return mv.solve(model, mv.PointMass(start), n=n, **{"t1": 1, "dt": 2**-3, "key": KEY} | options)


def passed(t, distance=1.0, drift=0.0):
    """The chance that a Brownian motion with this drift toward a wall has reached it."""
    early, late = ((sign * drift * t - distance) / np.sqrt(t) for sign in (1, -1))
    return stats.norm.cdf(early) + np.exp(2 * drift * distance) * stats.norm.cdf(late)


@pytest.mark.parametrize("scheme", EULER_FIRST, ids=name_of)
def test_the_bridge_makes_absorption_exact_for_constant_coefficients(scheme):
    sol = run(Walled(mv.Absorb(0.0), drift=-0.5), 1.0, scheme=scheme)
    for t in (0.25, 0.5, 1):
        assert_mean(sol.hit_time <= t, passed(t, drift=0.5))
    assert_array_equal(sol.final == 0, np.isfinite(sol.hit_time))
    assert_array_equal(sol.hit_count, np.isfinite(sol.hit_time))
    assert sol.final.min() == 0


@pytest.mark.parametrize(
    ("length", "time", "origin"), [(1e-12, 1, 0), (1e15, 1e-6, 0), (1, 1e4, 300)]
)
def test_walls_have_no_unit(length, time, origin):
    model = Walled(mv.Absorb(high=float(origin + length)), sigma=length / time**0.5)
    sol = run(model, float(origin), t1=time, dt=time / 8)
    assert_mean(sol.hit_time <= time / 2, passed(0.5))


@pytest.mark.parametrize("scheme", EULER_FIRST, ids=name_of)
def test_reflection_is_exact_for_brownian_motion(scheme):
    x = run(Walled(mv.Reflect(high=0.0)), -0.3, scheme=scheme).final
    assert stats.kstest(-x, stats.foldnorm(0.3).cdf).pvalue > 1e-3


def test_the_reflected_mean_field():
    model = model_of(
        mean_field_drift=lambda self, t, x, mu: -mu.mean(),
        diffusion=lambda self, t, x, mu: 1.0,
        boundary=lambda self: mv.Reflect(low=0.0),
    )
    options = {
        "t1": 30,
        "dt": 2**-6,
        "save_at": np.arange(10, 31),
        "observe": lambda t, mu: mu.mean(),
    }
    assert_allclose(run(model, 0.7, 20_000, **options).observed.mean(), 0.5**0.5, rtol=0.005)


def test_each_side_and_coordinate_may_have_its_own_kind():
    walls = mv.Reflect([0.0, None, None]), mv.Absorb(high=[1.0, None, None])
    walls += (mv.Periodic([None, -0.5, None], [None, 0.5, None]),)
    sol = run(Walled(walls), [0.0, 0.0, 0.0], dt=2**-5)
    k = 2 * np.arange(20) + 1
    left = (4 / np.pi * (-1) ** np.arange(20) / k * np.exp(-((k * np.pi) ** 2) / 8)).sum()
    assert_mean(np.isinf(sol.hit_time), left)
    assert -0.5 <= sol.final[:, 1].min() < sol.final[:, 1].max() < 0.5
    # A free coordinate stops with the others.
    assert_mean(sol.final[:, 2] ** 2 - np.minimum(sol.hit_time, 1), 0, bias=0.01)


@pytest.mark.long
def test_a_bridge_takes_its_variance_from_all_columns_and_the_common_noise():
    model = model_of(
        diffusion=lambda self, t, x, mu: jnp.array([[0.6, 0.0], [0.48, 0.64]]),
        common_diffusion=lambda self, t, x, mu: jnp.array([0.0, 0.6]),
        boundary=lambda self: mv.Absorb([None, 0.0]),
    )
    sol = run(model, [0.0, 1.0], 8, replicas=20_000)
    assert_mean(np.isfinite(sol.hit_time).mean(axis=1), passed(1))


def test_resets_make_a_renewal_process():
    def observe(t, mu):
        return mu.flux(), mu.absorbed()

    ts = np.arange(1, 641) / 64
    model = Walled(mv.Reset(high=1.0, to=0.0), drift=1.0, sigma=0.5)
    sol = run(model, 0.0, 10_000, t1=10, dt=2**-6, save_at=ts, observe=observe)
    assert stats.kstest(sol.hit_time, stats.invgauss(0.25, scale=4).cdf).pvalue > 1e-3
    assert_allclose(sol.observed[0][256:].mean(), 1, rtol=0.015)
    assert_allclose(sol.observed[0].sum() / 64, sol.hit_count.mean(), rtol=1e-5)
    assert not sol.observed[1].any()


@pytest.mark.parametrize(
    ("to", "end"),
    [
        (0.0, [0.125, 1.75]),
        ([0.5, None], [0.625, 1.75]),
        (lambda x: x * jnp.array([0, 2]), [0.125, 3.25]),
    ],
)
@biased
def test_where_a_reset_lands(to, end):
    model = Walled(mv.Reset(high=[0.7, None], to=to), drift=np.array([1.0, 2.0]), sigma=0.0)
    sol = run(model, [0.0, 0.0], 2, t1=0.875)
    assert_allclose(sol.final[0], end)
    assert_allclose(sol.hit_time, 0.7, rtol=1e-6)


def test_jumps_cross_walls():
    def leaping(wall):
        measure = mv.CompoundPoisson(1.0, mv.PointMass(-2.0), compensated=False)
        return run(jumping(lambda x, z: z, measure, boundary=lambda self: wall), 1.0, dt=2**-6)

    sol = leaping(mv.Absorb(0.0))
    assert_mean(sol.hit_time <= 0.5, -np.expm1(-0.5))
    assert set(np.unique(sol.final)) == {0, 1}
    assert_mean(leaping(mv.Reflect(0.0)).final, np.exp(-1))


def test_the_measure_of_the_survivors():
    def observe(t, mu):
        alive = mu.surviving()
        return (
            mu.absorbed(),
            mu.mean(),
            alive.mean(),
            alive.var(),
            alive.quantile(0.5),
            alive.cdf(1.0),
        )

    model = Walled(mv.Absorb(0.0))
    x = np.asarray(run(model, 1.0, 1001).final)
    y = x[x > 0]
    expected = (x == 0).mean(), x.mean(), y.mean(), y.var(), np.median(y), (y <= 1).mean()
    assert_allclose(np.ravel(run(model, 1.0, 1001, observe=observe).observed), expected, rtol=1e-4)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=long)])
@pytest.mark.parametrize("saves", [5, pytest.param(47, marks=long)])
def test_saves_between_steps_agree_with_the_hit_times(wrap, saves):
    ts = np.linspace(0.02, 0.93, saves)
    sol = wrap(lambda: run(Walled(mv.Absorb(0.0)), 0.5, 20_000, t1=0.93, save_at=ts))()
    since = ts[:, None] - np.asarray(sol.hit_time)
    assert np.all(((sol.xs == 0) == (since > 0)) | (abs(since) < 1e-6))
    assert sol.xs.min() == 0
    assert_mean(np.isfinite(sol.hit_time), passed(0.93, 0.5))
    assert_allclose(sol.final, run(Walled(mv.Absorb(0.0)), 0.5, 20_000, t1=0.93).final, 0, 1e-5)


def test_a_continued_run_keeps_its_hits():
    model = mv.models.DefaultContagion()
    whole, half = (run(model, 1.0, 1000, t1=t1) for t1 in (1, 0.5))
    rest = mv.solve(model, half, t1=1, dt=2**-3, key=KEY)
    assert_array_equal(rest.hit_time, whole.hit_time)
    assert_array_equal(rest.final, whole.final)


def test_a_start_on_an_absorbing_wall_is_a_hit_but_no_flux():
    options = {"t0": 2, "t1": 3, "dt": 1, "save_at": [2, 3], "key": KEY}
    model = Walled(mv.Absorb(0.0), drift=1.0, sigma=0.0)
    sol = mv.solve(model, [0.0, 1.0], observe=lambda t, mu: (mu.absorbed(), mu.flux()), **options)
    assert_array_equal(sol.hit_time, [2, np.inf])
    assert_array_equal(sol.final, [0, 2])
    assert_array_equal(sol.observed, [[0.5, 0.5], [0, 0]])


def test_the_gradient_through_reflection():
    def mean(start):
        return run(Walled(mv.Reflect(0.0)), start).final.mean()

    assert_allclose(jax.grad(mean)(0.5), 2 * stats.norm.cdf(0.5) - 1, atol=0.007)


@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=long)])
@pytest.mark.parametrize(
    "model",
    [
        lambda p: Walled(mv.Absorb(0.0), drift=p),
        pytest.param(lambda p: Walled(mv.Absorb(p - 1)), marks=long),
        lambda p: Walled(mv.Reset(high=2.0, to=p)),
    ],
)
def test_a_gradient_through_a_hit_is_refused(model, mode):
    with pytest.raises(mv.DerivativeError, match="expectation with wrt="):
        mode(lambda p: run(model(p), 1.0, 10, observe=lambda t, mu: mu.absorbed()).observed[0])(1.0)


@coarse
@given(st.floats(-50, 50), st.floats(0.01, 30), st.floats(0, 20), st.floats(-100, 100))
def test_no_particle_is_ever_outside(low, width, sigma, drift):
    low, high = np.float32(low), np.float32(low + width)
    for wall in (mv.Reflect(low, high), mv.Periodic(low, high)):
        x = run(Walled(wall, drift, sigma), (low + high) / 2, 200).final
        assert low <= x.min() <= x.max() <= high


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        (Walled(mv.Absorb(-0.2, 0.2)), SCHEMES[0]),
        (Walled(mv.Reset(high=0.3, to=0.0), drift=5.0, sigma=0.1), SCHEMES[0]),
        pytest.param(
            model_of(
                local_drift=lambda self, t, x: -100 * x,
                diffusion=lambda self, t, x, mu: 1.0,
                boundary=lambda self: mv.Absorb(high=0.3),
            ),
            mv.SemiImplicit(),
            marks=long,
        ),
        pytest.param(
            jumping(
                lambda x, z: z / 30,
                mv.CompoundPoisson(900.0, mv.Normal()),
                boundary=mv.Absorb(-0.5),
            ),
            SCHEMES[0],
            marks=long,
        ),
    ],
)
def test_a_step_that_is_too_long_for_the_walls_warns(model, scheme):
    with pytest.warns(mv.AccuracyWarning, match="too long for the walls"):
        run(model, 0.0, 1000, scheme=scheme)


@long
def test_reflecting_a_noise_that_ends_at_the_wall_warns():
    """The mean of this square-root process stays at 0.1."""
    model = model_of(
        local_drift=lambda self, t, x: 0.1 - x,
        diffusion=lambda self, t, x, mu: jnp.sqrt(x),
        boundary=mv.Reflect(0.0),
    )
    with pytest.warns(mv.AccuracyWarning, match="leave it out"):
        sol = run(model, 0.1, t1=2, dt=2**-5)
    assert 0.5 < sol.findings[0].size / (sol.final.mean() / 0.1 - 1) < 2


@long
def test_a_stable_process_leaves_an_interval_in_the_known_time():
    """Getoor's mean time is 1 / Γ(1 + α). A long step misses exits, and says by how much."""
    model = jumping(lambda x, z: z, mv.Stable(1.5, 1.0), boundary=mv.Absorb(-1, 1))
    assert_mean(run(model, 0.0, 20_000, t1=12, dt=2**-10).hit_time, 0.752253, bias=0.008)
    with pytest.warns(mv.AccuracyWarning, match="too long for the walls"):
        sol = run(model, 0.0, 20_000, t1=12, dt=2**-4)
    assert 0.5 < sol.findings[0].size / (sol.hit_time.mean() / 0.752253 - 1) < 2


@long
def test_a_barrier_on_geometric_brownian_motion_raises_no_alarm():
    model = model_of(diffusion=lambda self, t, x, mu: 0.4 * x, boundary=mv.Absorb(80.0))
    hit = np.isfinite(run(model, 100.0, dt=2**-5).hit_time)
    assert_mean(hit, passed(1, np.log(1.25) / 0.4, 0.2), bias=0.002)


def test_a_particle_that_is_pushed_against_its_wall_is_absorbed_once():
    model = Walled(mv.Absorb(0.0), drift=-1.0, sigma=0.0)
    options = {"t1": 3, "dt": 1, "save_at": [1, 2, 3], "key": KEY}
    sol = mv.solve(model, [0.5, 9.0], observe=lambda t, mu: mu.flux(), **options)
    assert_array_equal(sol.observed, [0.5, 0, 0])
    assert_array_equal(sol.hit_count, [1, 0])


@pytest.mark.parametrize("dt", [2**-2, 2**-6])
def test_coordinates_on_one_noise_meet_their_walls_together(dt):
    signs = np.resize([1.0, -3.0], 10)
    walls = mv.Absorb(*([0.0 if s * side > 0 else None for s in signs] for side in (1, -1)))
    sol = run(Walled(walls, sigma=signs[:, None]), signs / 2, dt=dt)
    assert_mean(np.isinf(sol.hit_time), 1 - passed(1, 0.5))


@long
@pytest.mark.parametrize("angle", [np.pi / 6, np.pi / 3, np.pi / 2])
def test_two_coordinates_with_correlated_noises(angle):
    """Independent coordinates would be in a wedge, where survival is a series (Iyengar, 1985)."""
    sigma = np.array([[1, 0], [np.cos(angle), np.sin(angle)]])
    wedge, odd = np.pi - angle, np.arange(1, 40, 2)
    radius, orders = 0.5 / np.sin(wedge / 2), odd * np.pi / wedge
    bessel = sum(special.ive((orders + k) / 2, radius**2 / 4) for k in (1, -1))
    survival = radius * (2 / np.pi) ** 0.5 * (np.sin(odd * np.pi / 2) / odd) @ bessel
    sol = run(Walled(mv.Absorb(0.0), sigma=sigma), [0.5, 0.5], n=400_000, dt=2**-4)
    assert_mean(np.isinf(sol.hit_time), survival, bias=0.001)


def test_particles_on_a_common_noise_meet_the_wall_together():
    model = model_of(
        common_diffusion=lambda self, t, x, mu: 1.0, boundary=lambda self: mv.Absorb(0)
    )
    hit = np.isfinite(run(model, 1.0, n=8, dt=0.25, replicas=10_000).hit_time)
    assert (hit == hit[:, :1]).all()
    assert_mean(hit[:, 0], passed(1))


class Exponential(mv.Model):
    """Exponential integrate-and-fire neurons without noise, in mV and ms, with gap junctions."""

    def local_drift(self, t, v):
        return (-45 - v + 2 * jnp.exp((v + 50) / 2)) / 10

    def mean_field_drift(self, t, v, mu):
        return 1e-4 * (mu.mean() - v)

    def boundary(self):
        return mv.Reset(high=0.0, to=-65.0)


@pytest.mark.parametrize("scheme", SCHEMES[:2], ids=name_of)
def test_a_drift_that_explodes_beyond_a_reset(scheme):
    def time_from(v):
        return integrate.quad(lambda v: 10 / (-45 - v + 2 * np.exp((v + 50) / 2)), v, 0)[0]

    x0 = np.linspace(-65, -50, 200)
    sol = mv.solve(Exponential(), x0, t1=100, dt=0.02, scheme=scheme, key=KEY)
    first = np.array([*map(time_from, x0)])
    assert_allclose(sol.hit_time, first, atol=0.15)
    assert np.abs(sol.hit_count - np.ceil((100 - first) / first[0])).mean() < 0.05
