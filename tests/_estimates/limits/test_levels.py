"""The weights, on made-up values whose limit is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mvjax._estimates.limits.estimate import estimate_of, fine_check_of
from mvjax._estimates.limits.levels import Levels
from mvjax._estimates.limits.running_moments import RunningMoments

STEPS = 4, 8, 16, 32, 64
numbers = st.floats(-3, 3)
all_levels = st.builds(
    Levels,
    steps=st.just(STEPS),
    base=st.sampled_from(STEPS),
    sizes=st.sampled_from([(512, 32768), (8, 32, 256), (8, 32, 256, 1024)]),
    paired=st.booleans(),
    order=st.sampled_from([1.0, 2.0]),
)


def estimated(levels, f, *more):
    moments = {difference: RunningMoments() for difference in (*levels.weights(), *more)}
    for difference, stats in moments.items():
        stats.add(np.full((2, 8, 1), sum(sign * f(1 / k, n) for sign, n, k in difference.runs())))
    return estimate_of(levels, moments, lambda value, steps: 0 * value)


@given(all_levels, numbers, numbers, numbers)
def test_the_leading_biases_and_their_product_cancel(levels, a, b, c):
    found = estimated(levels, lambda h, n: 7 + (a + c / n) * h**levels.order + b / n)
    assert_allclose(found.value, 7, atol=1e-12)
    assert found.parts["step"] < 1e-12


@pytest.mark.parametrize("power", [0.5, 1, 1.5, 3])
@given(levels=all_levels, a=numbers)
def test_a_step_bias_of_another_order_is_within_the_error(power, levels, a):
    found = estimated(levels, lambda h, n: a * h**power)
    assert abs(found.value) <= found.parts["step"] * (1 + 1e-9) + 1e-15


@pytest.mark.parametrize("power", [0.5, 0.75, 2])
@given(levels=all_levels, a=numbers)
def test_so_is_a_bias_of_another_order_in_n(power, levels, a):
    found = estimated(levels, lambda h, n: a * n**-power)
    assert abs(found.value) <= found.parts["particles"] * (1 + 1e-9) + 1e-15


@given(st.integers(0, 99), st.sampled_from([0, 1e9]))
def test_running_moments_are_numpys_far_from_the_origin_too(seed, origin):
    samples, stats = origin + np.random.default_rng(seed).normal(size=(2, 24, 3)), RunningMoments()
    for batch in np.split(samples, 3, axis=1):
        stats.add(batch)
    assert_allclose(stats.mean, samples[0].mean(axis=0), rtol=1e-12)
    assert_allclose([stats.variance, stats.variance_of_one_run], samples.var(1, ddof=1), rtol=1e-6)


def test_the_sampling_error_covers_all_numbers_95_times_in_100():
    rng, levels = np.random.default_rng(0), Levels(STEPS, 4, (512, 2**30), False, 1.0)

    def covers():
        moments = {difference: RunningMoments() for difference in levels.weights()}
        for difference, stats in moments.items():
            stats.add(rng.normal(size=(2, 8, 3)) * (difference == levels.main))
        found = estimate_of(levels, moments, lambda value, steps: 0 * value)
        return (abs(found.value) <= found.parts["sampling"]).all()

    assert np.mean([covers() for _ in range(1000)]) == pytest.approx(0.95, abs=0.025)


def test_what_only_the_fine_check_sees_counts_as_the_steps_error():
    """All levels step over a pulse of size 3, and so agree with each other."""
    levels = Levels(steps=STEPS, base=4, sizes=(512, 32768), paired=False, order=2.0)
    found = estimated(levels, lambda h, n: 3.0 if h < 1 / STEPS[-1] else 0.0, fine_check_of(levels))
    assert_allclose(found.parts["step"], 3)
