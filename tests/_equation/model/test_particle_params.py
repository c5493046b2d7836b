"""Parameters that differ between particles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import EULER_FIRST, KEY, assert_mean, name_of

import mvjax as mv

long = pytest.mark.long


class Unlike(mv.Model):
    level: float = 0.0
    pull: float = 1.0
    sigma: float = 0.0
    rate: float = 0.0

    def local_drift(self, t, x):
        return self.pull * (self.level - x)

    def diffusion(self, t, x, mu):
        return self.sigma

    def levy_measure(self):
        return mv.CompoundPoisson(self.rate, mv.Normal(0.5, 0.1))

    def jump(self, t, x, mu, z):
        return self.level * z


class Moving(mv.Model):
    speed: Any

    def local_drift(self, t, x):
        return self.speed


def run(model, n=6, shape=(), **options):
    return mv.solve(model, np.zeros((n, *shape)), **{"t1": 1, "dt": 0.5, "key": KEY} | options)


@pytest.mark.parametrize("scheme", EULER_FIRST, ids=name_of)
def test_every_coefficient_reads_the_particles_own_values(scheme):
    kinds = np.array([[1.0, 0.5, 0.3, 4.0], [-2.0, 2.0, 1.0, 0.5], [3.0, 1.0, 0.2, 0.0]])
    model = Unlike(*map(mv.PerParticle, np.tile(kinds, (10_000, 1)).T))
    x = np.reshape(run(model, 30_000, dt=2**-7, scheme=scheme).final, (-1, 3))
    level, pull, sigma, rate = kinds.T
    mean = -level * np.expm1(-pull)
    assert_mean(x, mean, bias=0.006)
    variance = (sigma**2 + rate * 0.26 * level**2) * -np.expm1(-2 * pull) / (2 * pull)
    assert_mean((x - mean) ** 2, variance, bias=0.005)


def test_draws_follow_the_key_the_replica_and_the_particle_alone():
    model = Moving(mv.PerParticle(mv.Normal([1.0, -1.0], 2.0)))
    sol = run(model, 2000, (2,), replicas=3)
    speeds = sol.per_particle["speed"]
    assert_allclose(sol.final, speeds, rtol=1e-6)
    assert stats.kstest((speeds - np.array([1, -1])).ravel(), stats.norm(0, 2).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(speeds[0, :, 0], speeds[1, :, 0])[0, 1]) < 0.1
    assert_array_equal(run(model, 7, (2,)).per_particle["speed"], speeds[0, :7])
    assert sol.parameters.keys() == {"speed.law.loc", "speed.law.scale"}


def test_two_fields_and_the_start_are_independent():
    law = mv.Normal(0.0, 1.0)
    model = Unlike(level=mv.PerParticle(law), sigma=mv.PerParticle(law))
    sol = mv.solve(model, law, n=5000, t1=0, dt=1, key=KEY)
    assert_allclose(np.corrcoef([sol.final, *sol.per_particle.values()]), np.eye(3), atol=0.06)


def test_a_continued_run_keeps_its_draws_under_a_new_key():
    model = Moving(mv.PerParticle(mv.Normal()))
    first = run(model)
    later = mv.solve(model, first, t1=2, dt=0.5, key=jax.random.key(1), replicas=2)
    assert_allclose(later.final, [2 * first.final] * 2, rtol=1e-6)


class Populations(mv.Model):
    kind: int

    def mean_field_drift(self, t, x, mu):
        others = mu.weighted(lambda y, other: other.kind != self.kind).normalised()
        return jnp.array([1.0, 2.0, 3.0])[self.kind] * (others.mean() - x)


@pytest.mark.parametrize("n", [9, pytest.param(1500, marks=long)])
def test_labels_index_arrays_and_weights_may_depend_on_who_asks(n):
    x0 = np.random.default_rng(0).normal(size=n)
    sol = mv.solve(
        Populations(mv.PerParticle(mv.Discrete([0, 1, 2]))), x0, t1=0.01, dt=0.01, key=KEY
    )
    kind = np.asarray(sol.per_particle["kind"])
    others = np.array([x0[kind != k].mean() for k in kind])
    assert_allclose(sol.final, x0 + 0.01 * (1 + kind) * (others - x0), atol=1e-6)


def test_an_observer_reads_the_particles_values():
    speeds = np.arange(6.0) - 2

    def observe(t, mu):
        return mu.weighted(lambda y, other: other.speed).mean()

    assert_allclose(run(Moving(mv.PerParticle(speeds)), observe=observe).observed, [19 / 6], 1e-6)


def test_each_particle_may_have_its_own_wall():
    class Racing(Moving):
        goal: float = 1.0

        def boundary(self):
            return mv.Absorb(high=self.goal)

    goals = np.array([0.1, 0.7, 3.0])
    assert_allclose(run(Racing(1.0, mv.PerParticle(goals)), 3).hit_time, [0.1, 0.7, np.inf], 1e-6)


def test_gradients_reach_a_laws_parameters_and_an_array():
    def energy(source):
        return jnp.mean(run(Moving(mv.PerParticle(source)), 50_000).final ** 2)

    slopes = jax.grad(energy)(mv.Normal(1.0, 2.0))
    assert_allclose([slopes.loc, slopes.scale], [2, 4], rtol=0.03)
    speeds = jnp.linspace(-1, 1, 50_000)
    assert_allclose(jax.grad(energy)(speeds), speeds / 25_000, atol=1e-9)
    with pytest.raises(mv.DerivativeError, match="weights"):
        jax.grad(lambda w: energy(mv.Discrete([0.0, 1.0], w)))(jnp.ones(2))


@pytest.mark.parametrize("options", [{}, pytest.param({"replicas": 3}, marks=long)])
def test_the_monitors_see_each_particle_with_its_own_values(options):
    """With another particle's centre, this well would seem very stiff."""

    class Well(mv.Model):
        centre: float
        growth = 2

        def local_drift(self, t, x):
            return (self.centre - x) ** 3

        def diffusion(self, t, x, mu):
            return 0.5

    centres = np.random.default_rng(0).uniform(-50, 50, 1001)
    options = options | {"t1": 1, "dt": 2**-4, "key": KEY, "scheme": mv.TamedWeak2()}
    assert mv.solve(Well(mv.PerParticle(centres)), centres, **options).accurate


def test_mistakes_name_the_fix():
    class OwnMarks(Unlike):
        def levy_measure(self):
            return mv.CompoundPoisson(1.0, mv.Normal(0.0, self.sigma))

    with pytest.raises(ValueError, match="values for 5 particles, but the run has 6"):
        run(Moving(mv.PerParticle(np.ones(5))))
    with pytest.raises(ValueError, match="needs no PerParticle"):
        mv.PerParticle(1.0)
    with pytest.raises(ValueError, match="not finite"):
        mv.PerParticle([1.0, np.nan])
    with pytest.raises(ValueError, match="scale it in jump"):
        run(OwnMarks(sigma=mv.PerParticle(mv.Uniform())))
    with pytest.raises(ValueError, match=r"mv.solve with replicas"):
        mv.invariant_measure(Unlike(mv.PerParticle(mv.Normal())), mv.Normal(), key=KEY)


class Relaxing(mv.Model):
    level: float
    pull: float = 1.0

    def local_drift(self, t, x):
        return self.pull * (self.level - x)

    def diffusion(self, t, x, mu):
        return 0.3


def relaxed(levels, ts, rng):
    """Exact paths from 0."""
    x, gap = [np.zeros_like(levels)], np.exp(-(ts[1] - ts[0]))
    for _ in ts[1:]:
        x.append(
            levels
            + (x[-1] - levels) * gap
            + 0.3 * ((1 - gap**2) / 2) ** 0.5 * rng.normal(size=len(levels))
        )
    return np.array(x)


@long
def test_a_law_is_fitted_to_snapshots():
    rng, ts = np.random.default_rng(0), np.linspace(0, 2, 4)
    clouds = [relaxed(rng.normal(1.0, 0.6, 2000), ts, rng)[k] for k in range(4)]
    names = ["level.loc", "level.law.scale"]
    found = mv.fit(
        Relaxing(mv.PerParticle(mv.Normal(0.3, 1.0))),
        mv.Snapshots(ts, clouds),
        params=names,
        key=KEY,
    )
    for name, true in zip(names, (1.0, 0.6), strict=True):
        assert abs(found.params[name] - true) < 4 * found.stderr[name] < 0.08


@long
def test_tracks_keep_their_own_values_in_a_fit():
    rng, ts = np.random.default_rng(0), np.linspace(0, 2, 9)
    levels = rng.normal(1.0, 2.0, 200)
    tracks = mv.Tracks(ts, relaxed(levels, ts, rng).T)
    found = mv.fit(Relaxing(mv.PerParticle(levels), 0.5), tracks, params=["pull"], key=KEY)
    assert abs(found.params["pull"] - 1) < 4 * found.stderr["pull"] < 0.2


def test_a_fit_that_would_be_wrong_is_refused():
    ts, xs = np.arange(4.0), np.random.default_rng(0).uniform(size=(20, 4))
    tracks, snapshots = mv.Tracks(ts, xs), mv.Snapshots(ts, [*xs.T])
    for model, data, message in [
        (Relaxing(mv.PerParticle(mv.Normal())), tracks, "as Snapshots"),
        (Relaxing(mv.PerParticle(np.ones(7))), tracks, "one value for each track"),
        (Relaxing(mv.PerParticle(np.ones(20))), snapshots, "a law"),
    ]:
        with pytest.raises(ValueError, match=message):
            mv.fit(model, data, params=["pull"], key=KEY)
    with pytest.raises(mv.DerivativeError, match="Nelder-Mead"):
        mv.fit(mv.models.DefaultContagion(), snapshots, params=["alpha"], key=KEY)
