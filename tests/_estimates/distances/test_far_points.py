"""A far point does not hide the rest, and a distance that cannot be trusted says so."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from support import python

import mvjax as mv

A, B = np.random.default_rng(0).normal(size=(2, 300, 2))


def assigned(a, b, p=2):
    costs = cdist(a, b) ** p
    return costs[linear_sum_assignment(costs)].mean() ** (1 / p)


def with_far(x, *places):
    return np.r_[x[len(places) :], [[place, 0] for place in places]]


@given(st.integers(2, 14), st.integers(-9, 9), st.sampled_from([1, 2, 3]))
def test_exact_transport_ignores_a_shared_far_point(far, unit, p):
    a, b = (with_far(x[:60], 10.0**far) * 10.0**unit for x in (A, B))
    expected = assigned(A[1:60], B[1:60], p) * (59 / 60) ** (1 / p) * 10.0**unit
    assert mv.wasserstein(a, b, p=p) == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_tiny_mass_that_must_go_far_still_counts():
    a, weights = with_far(A[:4] * 0, 1e9), [1, 1, 1, 3e-12]
    assert mv.wasserstein(a, A[:3] * 0, a_weights=weights) == pytest.approx(1e3, rel=1e-3)


CLUMPS = np.repeat([[0, 0], [100, 0]], 150, axis=0)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (with_far(A, 300), with_far(B + np.array([0.5, 0]), 300)),
        (with_far(A, 1e8), with_far(B + np.array([0.5, 0]), 1e8)),
        (with_far(A, 300, 301), with_far(B, 300)),
        (A + CLUMPS, B + CLUMPS + 0.3),
    ],
    ids=["300", "1e8", "two against one", "clumps"],
)
@pytest.mark.optimised  # At 1e8, whether float32 converges depends on how the code rounds.
def test_sinkhorn_sees_past_far_points(a, b):
    assert mv.wasserstein(a, b, method="sinkhorn") == pytest.approx(assigned(a, b), rel=0.04)


def test_sinkhorn_moves_a_mass_that_is_below_its_tolerance():
    weights = np.append(np.ones(298), [0.05, 0.05]), np.append(np.ones(299), 0.05)
    options = dict(zip(["a_weights", "b_weights"], weights, strict=True))
    clouds = with_far(A, 300, 301), with_far(B, 300)
    found = mv.wasserstein(*clouds, method="sinkhorn", **options)
    assert found == pytest.approx(float(mv.wasserstein(*clouds, **options)), rel=0.02)


@pytest.mark.long
def test_under_jit_it_raises_if_float32_cannot():
    distance = jax.jit(lambda a, b: mv.wasserstein(a, b, method="sinkhorn"))
    with pytest.raises(Exception, match="too far from the rest"):
        distance(with_far(A, 1e8), with_far(B, 1e8)).block_until_ready()


@pytest.mark.long
def test_no_dependency_warns():
    call = "mv.wasserstein([[0, 1]], [[0, 2]], method='sinkhorn')"
    code = f"import warnings, mvjax as mv; warnings.simplefilter('error'); print({call})"
    assert float(python(code)) == 1


def test_a_blur_that_hides_the_difference_warns():
    with pytest.warns(mv.AccuracyWarning, match="Lower epsilon"):
        mv.wasserstein(A * [100, 1], np.c_[100 * A[:, 0], 2 * B[:, 1]], method="sinkhorn")
    with pytest.warns(mv.AccuracyWarning, match="hides the difference"):
        mv.wasserstein(A, A + 0.002 * B, method="sinkhorn")
    assert mv.wasserstein(A, A[::-1], method="sinkhorn") < 1e-6


def test_too_few_lines_warn_but_a_shift_needs_none():
    x = np.random.default_rng(1).normal(size=(500, 50))
    assert mv.wasserstein(x, x + 1, method="sliced") == pytest.approx(1)
    with pytest.warns(mv.AccuracyWarning, match="Pass projections="):
        mv.wasserstein(x, x * np.append(5, np.ones(49)), method="sliced")


def test_a_law_without_the_moment_warns():
    assert mv.wasserstein([0.0], stats.t(5)) == pytest.approx((5 / 3) ** 0.5, rel=1e-4)
    with pytest.warns(mv.AccuracyWarning, match="may be infinite"):
        mv.wasserstein([0.0], stats.t(2))
