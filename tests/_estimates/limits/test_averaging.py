"""The averaging, on stand-in systems whose biases and noise are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import KEY, Levy, moments

import mvjax as mv
from mvjax._estimates.limits.arguments import Tolerance
from mvjax._estimates.limits.averaging import TimeAverage
from mvjax._estimates.limits.burn_in import Settled
from mvjax._estimates.limits.chains import REPLICAS, Chains, TimeBudget

TRUTH, N = np.array([1.0, 2.0]), 64
SCATTER = np.random.default_rng(0).normal(0, 0.004, (REPLICAS, 1, 2))


class Biased(Chains):
    """Each system is off by its own scatter, by 3 dt² + cubic dt³ and by 1 / N, and may swing."""

    swing = cubic = 0.0

    def run(self, sets, window, looks, every):
        assert window * looks * len(sets[0][0][0]) < 10**7, "the averaging does not end"
        wave = self.swing * (-1) ** np.arange(looks)[:, None]
        biases = [3 * dt**2 + self.cubic * dt**3 + 1 / len(x[0]) for x, dt in sets]
        return np.array([TRUTH + SCATTER + bias + wave for bias in biases])


def averaged(atol=None, rtol=None, swing=0.0, cubic=0.0, dt=0.25):
    budget, accepted = TimeBudget(60, None), Tolerance(atol, rtol)
    chains = Biased(mv.Model(), mv.TamedWeak2(), None, KEY, budget, accepted, np.zeros(2))
    chains.swing, chains.cubic = swing, cubic
    settled = Settled([np.zeros(N)] * REPLICAS, dt, 10.0, 1.0, np.zeros(2))
    return TimeAverage(chains, settled).finish()


def test_both_biases_are_removed_and_the_interval_holds_for_all_numbers_at_once():
    result = averaged(atol=0.1)
    assert (result.dt, result.n) == (1 / 16, N)
    assert_allclose(result.value, TRUTH + SCATTER.mean(axis=0)[0])
    sampling = stats.t.isf(0.05 / 4, REPLICAS - 1) * stats.sem(SCATTER[:, 0])
    expected = {"sampling": sampling, "step": 3 / 16**2, "particles": 1 / N / 4, "burn_in": 0}
    for name, part in expected.items():
        assert_allclose(result.error_parts[name], part, err_msg=name)
    assert_allclose(result.error, sum(expected.values()))


def test_four_relaxation_times_are_waited_and_as_many_averaged():
    result = averaged(atol=0.1, dt=0.125)
    assert (result.burn_in, result.averaged) == (10 + 4, 4)


def test_a_bias_that_is_the_same_at_dt_and_2_dt_is_still_covered():
    result = averaged(atol=0.1, cubic=-9 * 16 / 7)
    left = result.value - TRUTH - SCATTER.mean(axis=0)[0]
    assert_allclose(left, 12 / 7 / 16**2)
    assert_allclose(result.error_parts["step"], 3 / 16**2)


def test_a_tighter_tolerance_shrinks_the_step_and_adds_particles():
    result = averaged(atol=0.009)
    assert (result.dt, result.n) == (1 / 32, 4 * N)
    assert result.error.max() <= 0.009


def test_a_swing_that_more_particles_do_not_calm_is_an_oscillation():
    with pytest.raises(mv.ConvergenceError, match="oscillate"):
        averaged(atol=0.1, swing=0.2)


def test_each_system_has_noise_of_its_own_in_each_window():
    budget = TimeBudget(600, lambda spent: None)
    chains = Chains(Levy(), mv.TamedEuler(), moments, KEY, budget, Tolerance(None, None))
    seen = [chains.run([([np.zeros(8)] * REPLICAS, 0.5)], k, 1, 0.5)[..., 0] for k in range(3)]
    assert len(np.unique(seen)) == 3 * REPLICAS
