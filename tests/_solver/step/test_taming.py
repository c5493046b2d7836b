"""The tamers, against their formulas."""

import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvjax as mv

vectors = st.tuples(*[st.integers(-400, 400)] * 2).map(lambda pair: np.array(pair) / 8)
steps, growths = st.sampled_from([1e-3, 0.1, 2.0]), st.sampled_from([0.5, 1, 2, 3, 4])


def tamed(scheme, dt, drift, x, growth):
    return scheme.tame(jnp.asarray(dt), jnp.asarray(drift), jnp.asarray(x), growth)


@given(steps, vectors, vectors, growths)
def test_tamed_euler_divides(dt, drift, x, q):
    expected = drift / (1 + np.sqrt(dt) * np.linalg.norm(x) ** q)
    assert_allclose(tamed(mv.TamedEuler(), dt, drift, x, q), expected, rtol=1e-5)


@given(steps, vectors, vectors, growths)
def test_the_cap_of_last_resort_keeps_the_direction_and_limits_the_move(dt, drift, x, q):
    for scheme, h in [(mv.TamedMilstein(), dt), (mv.TamedWeak2(), dt / 2)]:
        excess = h * np.abs(drift).max() / ((1 + np.abs(x).max()) / 2)
        assert_allclose(tamed(scheme, dt, drift, x, q), drift / max(excess, 1), rtol=1e-5)


def test_no_scheme_tames_a_model_without_growth():
    for scheme in (mv.Euler(), mv.TamedEuler(), mv.TamedMilstein(), mv.TamedWeak2()):
        assert tamed(scheme, 1.0, 1000.0, 2.0, 0) == 1000


def test_a_scheme_that_spells_tame_with_an_underscore_is_obeyed():
    for parent in (mv.TamedEuler, mv.TamedWeak2):
        halving = type("Halving", (parent,), {"_tame": lambda self, dt, drift, *_: drift / 2})()
        assert halving.tame_field(1.0, lambda x: 3 * x, jnp.asarray(2.0), 2) == 3
