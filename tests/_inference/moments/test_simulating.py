"""The run through observation times, against an ODE that its scheme solves exactly."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from support import KEY

import mvjax as mv
from mvjax._inference.moments.simulating import Steps, simulate


def test_each_gap_keeps_the_users_time_and_a_visit_moves_the_particles():
    class Forced(mv.Model):
        def local_drift(self, t, x):
            return 2 * t

    def visit(cloud, start):
        return cloud.moved(0 * cloud.x + start), cloud.x[0]

    ts, starts = np.array([1.0, 1.3, 2.0, 4.5]), np.array([10.0, 20.0, 30.0], "float32")
    steps = Steps.of(ts, 0.25)

    @jax.jit
    def run(steps):
        return simulate(Forced(), mv.TamedWeak2(), jnp.zeros(2), ts, steps, KEY, visit, starts)

    assert steps.counts.tolist() == [2, 3, 10]
    for each in (steps, steps.halved()):
        assert_allclose(run(each), np.diff(ts**2) + np.array([0, 10, 20]), rtol=1e-6)
