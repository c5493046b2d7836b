"""Moments and sums over pairs on a circle, against the same cloud on a line."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import KEY, model_of, only_finding

import mvjax as mv

long = pytest.mark.long


class Ring(mv.Model):
    """A cloud that goes round in one piece. From 9 it is at 1 by t = 2, with variance 0.01."""

    pull: object
    unit: float = 1.0
    low: float = 0.0

    def mean_field_drift(self, t, x, mu):
        return self.unit + 2 * self.pull(x, mu)

    def diffusion(self, t, x, mu):
        return 0.2 * self.unit

    def boundary(self):
        return mv.Periodic(self.low, self.low + 10 * self.unit)


def on_the_circle(t, mu):
    return mu.circular_mean(), mu.expect(lambda y: (y - mu.circular_mean(near=y)) ** 2)


def to_the_mean(x, mu):
    return mu.circular_mean(near=x) - x


def to_the_plain_mean(x, mu):
    return mu.mean() - x


def run(model, **options):
    x0 = mv.Normal(model.low + 9 * model.unit, 0.1 * model.unit)
    return mv.solve(
        model, x0, key=KEY, **{"n": 1000, "t1": 2, "dt": 0.01, "observe": on_the_circle} | options
    )


def assert_goes_round(model):
    centre, variance = run(model).observed
    assert (centre - model.low) / model.unit == pytest.approx(1, abs=0.04)
    assert variance / model.unit**2 == pytest.approx(0.01, rel=0.2)


@given(unit=st.sampled_from([1e-6, 1.0, 1e7]), low=st.sampled_from([0.0, -5.0, 123.0]))
def test_a_plain_mean_across_the_seam_warns_and_the_circular_one_is_right(unit, low):
    _, finding = only_finding("seam", run, Ring(to_the_plain_mean, unit, low * unit))
    assert "mu.circular_mean(near=x) - x" in finding.message
    assert_goes_round(Ring(to_the_mean, unit, low * unit))


@long
@pytest.mark.parametrize(
    "pull",
    [
        lambda x, mu: mu.circular_mean() - x,
        lambda x, mu: mu.expect(lambda y: y) - x,
        lambda x, mu: to_the_mean(x, mu) * (1 + mu.var()),
    ],
    ids=["a difference that is not wrapped", "expect", "var"],
)
def test_other_moments_warn_too(pull):
    only_finding("seam", run, Ring(pull))


@long
def test_an_observers_moment_warns_only_where_it_is_saved():
    def variance(t, mu):
        return mu.var()

    only_finding("seam", run, Ring(to_the_mean), t1=1, observe=variance)
    assert run(Ring(to_the_mean), observe=variance).observed == pytest.approx(0.01, rel=0.2)


@long
def test_what_respects_the_circle_raises_no_alarm():
    class Swarm(mv.Model):
        def mean_field_drift(self, t, x, mu):
            waves = mu.expect(lambda y: jnp.sin(y[0] - x[0])) - mu.expect(lambda y: jnp.sin(y[0]))
            return jnp.array([waves, mu.mean()[1] - x[1]])

        def diffusion(self, t, x, mu):
            return 0.3

        def boundary(self):
            return mv.Periodic([0, None], [2 * np.pi, None])

    def observe(t, mu):
        return mu.var()[1], mu.expect(lambda y: y[0] < jnp.arange(7))

    x0 = np.random.default_rng(0).normal(0, 0.3, (200, 2)) % [2 * np.pi, 100]
    assert mv.solve(Swarm(), x0, t1=1, dt=0.01, observe=observe, key=KEY).accurate


def test_the_plain_moments_of_an_even_cloud_raise_no_alarm():
    model = model_of(diffusion=lambda self, t, x, mu: 1.0, boundary=lambda self: mv.Periodic(0, 1))
    options = {"t1": 1, "dt": 0.01, "save_at": np.linspace(0, 1, 21), "key": KEY}
    sol = mv.solve(model, mv.Uniform(0.0, 1.0), n=4000, observe=lambda t, mu: mu.var(), **options)
    assert_allclose(sol.observed, 1 / 12, rtol=0.08)


def spring(r):
    return -r * (jnp.abs(r) < 2)


@long
@pytest.mark.parametrize(
    "pull",
    [
        lambda x, mu: mu.convolve(spring, x),
        lambda x, mu: mu.expect(lambda y: spring(x - y)),
        lambda x, mu: mu.convolve(spring, x, method=mv.RandomBatch(64)),
    ],
    ids=["exact", "expect", "RandomBatch"],
)
def test_a_sum_over_pairs_without_a_period_warns(pull):
    assert "jnp.round(r / L)" in only_finding("period", run, Ring(pull))[1].message


@long
@pytest.mark.parametrize(
    "pull",
    [
        lambda x, mu: mu.convolve(lambda r: spring(r - 10 * jnp.round(r / 10)), x),
        lambda x, mu: mu.convolve(spring, x, method=mv.CellList(2.0, period=10.0)),
        lambda x, mu: mu.convolve(spring, x, method=mv.ParticleMesh(period=10.0)),
    ],
    ids=["in the kernel", "CellList", "ParticleMesh"],
)
def test_with_the_walls_period_it_is_right(pull):
    assert_goes_round(Ring(pull))


class Channel(mv.Model):
    """Wrapped along x[0], with reflecting walls in x[1]."""

    method: object

    def mean_field_drift(self, t, x, mu):
        return mu.convolve(lambda r: r * jnp.maximum(1 - r @ r, 0), x, method=self.method)

    def boundary(self):
        return mv.Periodic([0, None], [10, None]), mv.Reflect([None, 0], [None, 5])


@long
@pytest.mark.parametrize(
    ("period", "share"),
    [
        ((12.0, None), 0.2),
        ((5.0, None), 0.2),
        ((None, 50.0), 0.2),
        ((10.0, 5.0), 0.4),
        ((10.0, None), 0),
        ((10.0, 6.0), 0),
    ],
)
def test_a_cell_lists_period_is_compared_with_the_walls(period, share):
    x0 = np.random.default_rng(0).uniform(0, [10, 5], (100, 2))
    with warnings.catch_warnings(action="ignore", category=mv.AccuracyWarning):
        sol = mv.solve(Channel(mv.CellList(1.0, period)), x0, t1=0.1, dt=0.1, key=KEY)
    assert {f.cause: f.size for f in sol.findings} == pytest.approx(
        {"period": share} if share else {}
    )


@long
def test_expectation_warns_of_a_plain_moment_too():
    with pytest.warns(mv.AccuracyWarning, match="across the seam"):
        mv.expectation(Ring(to_the_mean), mv.Normal(9.0, 0.1), t1=1, key=KEY, atol=0.5)
