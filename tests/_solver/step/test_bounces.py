"""Walls that reverse a velocity, against billiards and the Gibbs law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import EULER_FIRST, KEY, assert_mean, model_of, name_of, only_finding

import mvjax as mv


class Kinetic(mv.Model):
    boundary: object
    friction: float = 1.0
    gravity: float = 0.0

    def local_drift(self, t, x):
        return jnp.array([x[1], -self.friction * x[1] - self.gravity])

    def diffusion(self, t, x, mu):
        return jnp.array([0, jnp.sqrt(2 * self.friction)])


def box(low=0.0, high=1.0, **options):
    return mv.Reflect([low, None], [high, None], **options)


def run(model, start=(0.5, 0.0), **options):
    return mv.solve(
        model, mv.PointMass(start), key=KEY, **{"n": 20_000, "t1": 8, "dt": 2**-6} | options
    )


@given(low=st.floats(-5, 5), width=st.floats(0.01, 100), speed=st.sampled_from([0.3, 3.0, 40.0]))
def test_a_free_particle_is_a_billiard_at_any_step(low, width, speed):
    q, p = np.random.default_rng(0).uniform([0.1, -speed], [0.9, speed], (50, 2)).T
    model = Kinetic(box(low, low + width, velocity={0: 1}), friction=0.0)
    sol = mv.solve(
        model, np.c_[low + width * q, width * p], t1=1, dt=0.25, save_at=[0.6, 1], key=KEY
    )
    for t, x in zip(sol.ts, sol.xs, strict=True):
        unfolded = (q + t * p) % 2
        assert_allclose((x[:, 0] - low) / width, 1 - np.abs(1 - unfolded), atol=1e-3)
        assert_allclose(x[:, 1] / width, p * np.sign(1 - unfolded), rtol=1e-5)


@pytest.mark.parametrize("scheme", EULER_FIRST, ids=name_of)
def test_the_law_in_a_box_is_gibbs(scheme):
    q, p = run(Kinetic(box(velocity={0: 1})), scheme=scheme).final.T
    assert_mean(np.abs(q - 0.5) > 0.49, 0.02)
    assert_mean(p**2, 1, bias=0.01)


@pytest.mark.long
def test_the_law_above_a_floor_is_barometric():
    model = Kinetic(mv.Reflect([0, None], velocity={-2: -1}), gravity=2.0)
    assert_mean(run(model, t1=15, scheme=mv.TamedWeak2()).final[:, 0], 0.5, bias=0.005)


def test_without_a_velocity_it_warns_unless_sticking_is_meant():
    sol, finding = only_finding("velocity", run, Kinetic(box()))
    assert finding.size == pytest.approx(np.isin(sol.final[:, 0], [0, 1]).mean(), rel=0.3)
    assert "velocity={0: 1}" in finding.message
    assert (run(Kinetic(box(velocity={}))).final == sol.final).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("drift", "noise", "walls"),
    [
        (lambda x: [jnp.sin(x[1]), 0], [0, 1], (box(), mv.Periodic([None, -np.pi], [None, np.pi]))),
        (lambda x: [x[1], -x[1]], [1, 1], box()),
        (lambda x: [-1, -x[1]], [0, 1], box()),
    ],
    ids=["an active particle", "a position with its own noise", "a store that drains"],
)
def test_particles_without_inertia_raise_no_alarm(drift, noise, walls):
    model = model_of(
        local_drift=lambda self, t, x: jnp.array(drift(x)),
        diffusion=lambda self, t, x, mu: jnp.array(noise),
        boundary=lambda self: walls,
    )
    assert run(model, n=200, dt=2**-8).accurate


@pytest.mark.parametrize("velocity", [{1: 0}, {0: 0}, {0: 2}, {0: 1, -2: 1}])
def test_a_velocity_that_names_the_wrong_coordinates_is_refused(velocity):
    with pytest.raises(ValueError, match="Each key must be a coordinate that this wall holds"):
        run(Kinetic(box(velocity=velocity)))


@pytest.mark.parametrize("velocity", [1, [0, 1], {0: 1.5}])
def test_a_velocity_must_be_a_dict_of_indices(velocity):
    with pytest.raises(TypeError, match="Pass a dict"):
        box(velocity=velocity)


def test_a_derivative_is_refused():
    def height(gravity):
        return run(Kinetic(box(velocity={0: 1}), gravity=gravity), n=10, t1=1).final.mean()

    with pytest.raises(mv.DerivativeError, match="when a velocity is reversed"):
        jax.grad(height)(1.0)
    data = mv.Stationary(np.random.default_rng(0).uniform(size=(50, 2)))
    with pytest.raises(mv.DerivativeError, match="reverses a velocity"):
        mv.fit(Kinetic(box(velocity={0: 1})), data, params=["gravity"], key=KEY)


@pytest.mark.long
def test_a_checkpoint_is_not_resumed_with_another_velocity(tmp_path):
    options = {"n": 10, "t1": 0.1, "checkpoint": mv.Checkpoint(tmp_path)}
    run(model_of(boundary=lambda self: box(velocity={0: 1})), **options)
    with pytest.raises(ValueError, match="velocity was"):
        run(model_of(boundary=lambda self: box(velocity={})), **options)
