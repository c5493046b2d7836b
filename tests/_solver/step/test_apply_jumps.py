"""Choosing among sources, thinning, and the likelihood of jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, Levy, assert_mean

import mvjax as mv

pytestmark = pytest.mark.unchecked


class Counting(mv.Model):
    """Each coordinate counts the jumps of one thinned source."""

    first: float = 1.0

    def levy_measure(self):
        def source(rate, bound):
            return mv.CompoundPoisson(lambda t, x, mu: rate, mv.PointMass(1.0), False, bound)

        return source(self.first, 4.0), source(2.0, 3.0)

    def jump(self, t, x, mu, z):
        return jnp.array([z[0], 0]), jnp.array([0, z[1]])


def counted(model):
    return np.asarray(mv.solve(model, np.zeros((20_000, 2)), t1=1, dt=0.5, key=KEY).final)


def test_thinned_sources_keep_their_own_rates_and_are_independent():
    counts = counted(Counting())
    assert_mean(counts, [1, 2])
    assert_mean((counts - [1, 2]).prod(axis=1), 0)


@pytest.mark.parametrize("rate", [-0.1, 4.01, np.inf])
def test_a_rate_outside_its_bounds_raises(rate):
    with pytest.raises(mv.SimulationError, match="declared bound"):
        counted(Counting(rate))


def test_the_derivative_in_a_rate_and_in_the_weight_of_a_mark():
    class Coin(mv.Model):
        p: float

        def levy_measure(self):
            marks = mv.Discrete([0.0, 1.0], jnp.stack([1 - self.p, self.p]))
            return mv.CompoundPoisson(4 * self.p, marks, compensated=False)

        def jump(self, t, x, mu, z):
            return z

    def mean(p):  # It is 4 p².
        options = {"t1": 1, "dt": 0.5, "replicas": 16, "observe": lambda t, mu: mu.mean()}
        return mv.solve(Coin(p), np.zeros(4000), key=KEY, **options).observed

    assert_mean(jax.jvp(mean, (0.5,), (1.0,))[1], 4)


@pytest.mark.long
def test_a_lone_particle_has_the_derivative_too():
    """It has no others for a baseline, so the likelihood of waiting does not cancel."""

    def mean(rate):
        options = {"t1": 1, "dt": 1, "replicas": 2000, "observe": lambda t, mu: mu.mean()}
        model = Levy(sigma=0.0, rate=rate, mark_mean=1.0, mark_scale=0.0)
        return mv.solve(model, np.zeros(1), key=KEY, **options).observed

    assert_mean(jax.jvp(mean, (2.0,), (1.0,))[1], 1)
