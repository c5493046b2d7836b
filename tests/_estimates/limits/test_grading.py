"""`expectation` on steps that follow the law's pace, against a closed form."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import mvjax as mv
from mvjax._estimates.limits.grading import graded_pieces
from mvjax._estimates.limits.time_pieces import Piece

pytestmark = pytest.mark.long


class Sampler(mv.Model):
    """A Kalman sampler of N(0, 1). Its variance is logistic in t, and is also its rate."""

    def mean_field_drift(self, t, x, mu):
        return -mu.var() * x

    def diffusion(self, t, x, mu):
        return jnp.sqrt(2 * mu.var())


def pieces_from(spread, t0=0.0):
    return graded_pieces(Sampler(), mv.Euler(), mv.Normal(0.0, spread), Piece(t0, t0 + 1, 4), KEY)


@pytest.mark.parametrize("t0", [0.0, -1e4])
def test_the_pieces_fill_the_span_and_begin_at_the_laws_pace(t0):
    pieces = pieces_from(100.0, t0)
    assert (pieces[0].t0, pieces[-1].t1) == (t0, t0 + 1)
    assert all(a.t1 == b.t0 for a, b in itertools.pairwise(pieces))
    assert pieces[0].dt_at(4) < 100.0**-2 < 0.01 < pieces[-1].dt_at(4)


def test_a_law_at_rest_keeps_even_steps():
    assert pieces_from(1.0) is None


def test_a_prior_too_wide_for_any_even_step_gives_the_right_variance():
    prior = mv.Normal(0.0, 1e4)
    found = mv.expectation(Sampler(), prior, lambda t, mu: mu.var(), t1=1, key=KEY, atol=0.02)
    assert found.converged
    assert abs(found.value + 1 / np.expm1(-2)) < 1.5 * found.error
    assert found.dt < 1e-8
