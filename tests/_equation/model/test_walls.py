"""What `boundary` may be, and what is refused."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import KEY, model_of

import mvjax as mv

pytestmark = pytest.mark.unchecked


def run(boundary, x0=(0.5, 0.6), **options):
    model = model_of(boundary=boundary, local_drift=lambda self, t, x: -1.0)
    return mv.solve(model, np.array(x0), t1=1, dt=0.25, key=KEY, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mv.Reflect(1.0, 0.0), "Swap them"),
        (lambda: mv.Absorb([0, 2], [1, 1]), "Swap them"),
        (lambda: mv.Periodic(1, 1), "Swap them"),
        (mv.Absorb, "Pass low=, high= or both"),
        (lambda: mv.Reset(high=1.0), "needs to="),
        (lambda: mv.Reflect([0, 0], [1, 1, 1]), "differ in length"),
        (lambda: mv.Reflect(np.nan), "None for an open side"),
        (lambda: mv.Reflect(np.zeros((2, 2))), "one for each coordinate"),
    ],
)
def test_a_wall_checks_its_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        ((mv.Reflect(low=1.0), mv.Absorb(high=0.0)), "walls cross"),
        ((mv.Reflect(low=0.0), mv.Absorb(low=-1.0)), "share a side"),
        (mv.Reset(high=1.0, to=1.0), "to is not inside"),
        (mv.Reset(low=0.0, to=lambda x: x - 1), "to is not inside"),
        (mv.Reflect([0.0, 0.0]), "2 values for low, but x has 1"),
        (mv.Periodic(low=0.0), "both low and high"),
        (mv.Reflect(0.55), "outside the model's walls"),
        (mv.Absorb(high=0.55), "outside the model's walls"),
        (mv.Periodic(0.0, 0.55), "wrap them"),
    ],
)
def test_a_run_checks_the_walls_and_its_start(walls, message):
    with pytest.raises((ValueError, mv.SimulationError), match=message):
        run(lambda self: walls)


def test_what_jit_hides_is_checked_too():
    class Box(mv.Model):
        low: float

        def boundary(self):
            return mv.Reflect(self.low, 1.0)

    f = jax.jit(lambda low: mv.solve(Box(low), np.ones(2) / 2, t1=1, dt=1, key=KEY).final)
    assert_allclose(f(0.0), 0.5)
    for low, message in [(2.0, "walls cross"), (0.7, "outside")]:
        with pytest.raises(Exception, match=message):
            f(low).block_until_ready()


@pytest.mark.parametrize("name", ["hit_time", pytest.param("hit_count", marks=pytest.mark.long)])
def test_hits_that_are_read_under_jit_wait_for_the_checks(name):
    def hits(x0):
        return getattr(mv.solve(mv.models.DefaultContagion(), x0, t1=1, dt=1, key=KEY), name)

    with pytest.raises(Exception, match="outside"):
        jax.jit(hits)(-np.ones(2)).block_until_ready()


@pytest.mark.parametrize(
    "helper",
    [
        lambda self, x: jnp.clip(x, 0, 1),
        lambda self: 3.0,
        lambda self: (0.0, 1.0),
        lambda self: None,
        property(lambda self: np.zeros(3)),
        staticmethod(jnp.tanh),
        "reflecting",
    ],
)
def test_a_helper_of_that_name_is_left_alone(helper):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sol = run(helper)
    assert_allclose(sol.final, [-0.5, -0.4], rtol=1e-6)
    assert np.isinf(sol.hit_time).all()


def test_a_field_of_that_name_may_be_a_number_or_a_wall():
    class Either(mv.Model):
        boundary: object

        def local_drift(self, t, x):
            return -self.boundary if isinstance(self.boundary, float | jax.Array) else -1.0

    for field, end in [(2.0, -1.5), (mv.Reflect(0.25), 0.25)]:
        assert_allclose(mv.solve(Either(field), [0.5], t1=1, dt=0.25, key=KEY).final, end)


def test_walls_that_would_be_ignored_are_not():
    with pytest.raises(TypeError, match="must take no arguments"):
        run(lambda self, t: mv.Absorb(t))
    with pytest.raises(AttributeError, match="levl"):
        run(lambda self: mv.Absorb(self.levl))
    with pytest.raises(TypeError, match="walls alone"):
        run(lambda self: (mv.Absorb(0.0), 1.0))
    with pytest.warns(UserWarning, match="so the model has no walls"):
        run(lambda self: self.missing)
    with pytest.warns(UserWarning, match="reads only boundary"):
        model_of(boundaries=lambda self: mv.Absorb(0.0))
    with pytest.warns(UserWarning, match="reads only boundary"):
        model_of(walls=(mv.Absorb(0.0),), table={1: 2, "unsortable": 3})


def test_a_wall_that_is_edited_is_followed():
    level = [0.0]
    model = model_of(boundary=lambda self: mv.Reflect(level[0]), local_drift=lambda s, t, x: -1.0)
    for level[0] in (0.0, 0.25):
        assert_allclose(mv.solve(model, [0.5], t1=1, dt=0.5, key=KEY).final, level[0])
