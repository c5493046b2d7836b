"""The one search that both kinds of fit use, against SciPy's bounded least squares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from mvjax._inference.optimize.levenberg_marquardt import StepBudget, levenberg_marquardt
from mvjax._inference.optimize.objective import Derivatives, Iterate, Objective


class LeastSquares(Objective):
    def __init__(self, residuals, jacobian, low=-np.inf, high=np.inf):
        self.residuals, self.jacobian, self.low, self.high = residuals, jacobian, low, high

    def at(self, u):
        return Iterate(u, -np.sum(self.residuals(u) ** 2) / 2)

    def derivatives(self, iterate):
        jacobian, residuals = self.jacobian(iterate.u), self.residuals(iterate.u)
        return Derivatives(-jacobian.T * residuals, jacobian.T @ jacobian, 0 * iterate.u)

    def step_limits(self, u):
        return self.low - u, self.high - u

    def pinned(self, u, derivatives):
        bound = np.where(derivatives.gradient > 0, self.high, self.low)
        return np.isclose(u, bound, rtol=1e-12, atol=0)


def search(objective, start):
    return levenberg_marquardt(objective, objective.at(np.array(start, float)), StepBudget(100))


@given(st.integers(0, 999), st.sampled_from([1e-6, 1.0, 1e6]))
def test_a_bounded_linear_problem_in_any_units(seed, unit):
    rng, units = np.random.default_rng(seed), np.array([1, unit, 1 / unit])
    matrix, target = 100 * rng.normal(size=(8, 3)), 200 * rng.normal(size=8)
    scaled = matrix / units
    objective = LeastSquares(lambda u: scaled @ u - target, lambda u: scaled, -units / 2, units / 2)
    known = lsq_linear(matrix, target, (-0.5, 0.5), "bvls").x
    assert_allclose(search(objective, np.zeros(3)).theta / units, known, atol=1e-3)


def test_rosenbrocks_valley():
    objective = LeastSquares(
        lambda u: np.array([1000 * (u[1] - u[0] ** 2), 100 * (1 - u[0])]),
        lambda u: np.array([[-2000 * u[0], 1000], [-100, 0]]),
    )
    found = search(objective, [-1.2, 1.0])
    assert found.is_sound
    assert found.theta == pytest.approx([1, 1], abs=1e-3)


def test_parameters_that_only_act_as_a_sum_are_unidentified():
    matrix = np.array([[1.0, 1.0, 0.0], [2.0, 2.0, 1.0], [0.0, 0.0, 3.0]])
    found = search(LeastSquares(lambda u: matrix @ u - 1, lambda u: matrix), np.zeros(3))
    assert found.derivatives.unidentified(found.free).tolist() == [True, True, False]
