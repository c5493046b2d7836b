"""∫ γ ν(dz), for jumps that are not smooth and for laws that users have subclassed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from support import KEY, assert_mean, jumping

import mvjax as mv
from mvjax._equation.model.compensator import COARSE, FINE
from mvjax._equation.model.dynamics import Dynamics
from mvjax._equation.model.shapes import Frame

ABOVE, BEYOND = stats.norm.sf(0.5), stats.norm.pdf(0.5)  # E[1; z > 0.5] and E[z; z > 0.5].


def integral(gamma, measure, x):
    """Over the marks, and the nodes of the fine rule that was used."""
    jumps, used = Dynamics(jumping(gamma, measure), Frame(np.shape(x), np.float32)).jumps, []

    def at(x):
        found = jumps.mean_jump(0, 0 * x.sum(), x, mv.Measure(x[None]))
        used.append(found.nodes)
        return found.value

    return jax.jit(at)(np.float32(x)), used[0]


def marked(law):
    return mv.CompoundPoisson(1.0, law)


@pytest.mark.parametrize(
    ("gamma", "expected"),
    [
        (lambda x, z: jnp.where(z > 0.5, 1.0, 0.0) + 0 * x, [ABOVE, ABOVE]),
        (lambda x, z: jnp.where(z > 0.5, x * z, -1), np.array([2, 3]) * BEYOND - 1 + ABOVE),
        (lambda x, z: x * z * (z > 0.5) / 2, np.array([1, 1.5]) * BEYOND),
        (lambda x, z: jnp.array([x[1] * jnp.abs(z), x[0]]), [3 * (2 / np.pi) ** 0.5, 2]),
        (lambda x, z: jnp.where(x > 2.5, jax.nn.relu(z), jnp.cos(11 * z)), [0, stats.norm.pdf(0)]),
        (lambda x, z: jnp.where(z > 0, x * jnp.sqrt(z), 0), np.array([2, 3]) * 0.411089),
    ],
)
def test_a_sum_of_products_gets_the_fine_rule(gamma, expected):
    value, nodes = integral(gamma, marked(mv.Normal()), [2.0, 3.0])
    assert nodes == FINE
    assert_allclose(value, expected, atol=5e-4)


def test_a_kink_that_moves_with_x_gets_a_rule_for_each_particle():
    value, nodes = integral(jnp.maximum, marked(mv.Normal()), 0.5)
    assert (nodes, value) == (COARSE, pytest.approx(0.5 * (1 - ABOVE) + BEYOND, abs=3e-4))


@given(
    st.sampled_from([("Normal", "norm"), ("Laplace", "laplace"), ("Uniform", "uniform")]),
    st.floats(0.01, 0.99),
    st.integers(-8, 8),
)
def test_a_fine_rule_has_each_laws_tail_in_any_unit(names, share, power):
    scale = 10.0**power
    nodes, weights, _ = getattr(mv, names[0])(0.0, scale)._fine_rule(FINE)
    level = getattr(stats, names[1])(0, scale).isf(share)
    assert weights @ (nodes > level) == pytest.approx(share, abs=0.5 / FINE)


@pytest.mark.parametrize(
    ("gamma", "measure", "expected"),
    [
        (lambda x, z: 1.0 * (z > 1), marked(mv.Exponential()), np.exp(-1)),
        (lambda x, z: 1.0 * (z.sum() > 1), marked(mv.Normal([0.0, 0.0])), stats.norm.sf(0.5**0.5)),
        (lambda x, z: 1.0 * (z > 0.3), mv.TemperedStable(1.0, 2.0, 0.0), special.exp1(0.6)),
    ],
)
def test_other_marks(gamma, measure, expected):
    assert integral(gamma, measure, 0.0)[0] == pytest.approx(expected, abs=3e-3)


def run(model, **options):
    options = {"n": 20_000, "t1": 10, "dt": 0.1, "key": KEY} | options
    return mv.solve(model, mv.PointMass(0.0), **options)


def test_counted_jumps_are_compensated():
    assert_mean(run(jumping(lambda x, z: jnp.where(z > 0.5, 1.0, 0.0))).final, 0)


@pytest.mark.parametrize(
    "model",
    [
        jumping(lambda x, z: 1.0 * (z > 1 + 0 * x)),
        jumping(lambda x, z: z**2, compensator=lambda self, t, x, mu: 4.8),
    ],
    ids=["a step that may move with x", "a wrong closed form"],
)
def test_a_compensator_that_is_off_warns_with_its_size(model):
    with pytest.warns(mv.AccuracyWarning, match="compensator is not"):
        sol = run(model)
    error = float(abs(sol.final.mean()) / sol.final.std())
    assert sol.findings[0].size == pytest.approx(error, rel=0.4)


class LogNormal(mv.Normal):
    def sample(self, key):
        return jnp.exp(super().sample(key))


class Doubled(mv.Discrete):
    def sample(self, key):
        return 2 * super().sample(key)


class Redrawn(mv.Normal):
    def sample(self, key):
        return jax.random.exponential(key)


@pytest.mark.parametrize(
    ("law", "mean"), [(LogNormal(), np.exp(0.5)), (Doubled([0.0, 1.0]), 1), (Redrawn(), 1)]
)
def test_a_subclass_draws_by_its_own_sample(law, mean):
    assert_mean(mv.solve(mv.Model(), law, n=20_000, t1=0, dt=1, key=KEY).final, mean)
    tolerance = 0.05 if isinstance(law, Redrawn) else 1e-5
    assert integral(lambda x, z: z, marked(law), 0.0)[0] == pytest.approx(mean, rel=tolerance)


@pytest.mark.long
def test_subclassed_marks_are_drawn_and_compensated_alike():
    final = run(jumping(lambda x, z: z, marked(LogNormal(0.0, 0.5)))).final
    assert_mean(final, 0)
    assert_mean(final**2, 10 * np.exp(0.5))
    with pytest.warns(mv.AccuracyWarning, match="compensator is not"):
        run(jumping(lambda x, z: z, mv.CompoundPoisson(5.0, Redrawn())), n=200)


def test_a_subclass_is_not_compared_by_its_parents_quantile():
    assert mv.wasserstein([0.0], LogNormal(0.0, 0.5)) == pytest.approx(np.exp(0.25), rel=1e-4)
    assert mv.wasserstein([2.0], Doubled([1.0])) == 0
    with pytest.warns(mv.AccuracyWarning, match="Write quantile"):
        assert mv.wasserstein([0.0], Redrawn()) == pytest.approx(2**0.5, rel=0.03)
