"""Margins, rates and bounds, against the paper's formulas worked out for one set of constants."""

import math

import pytest

from mvjax._estimates.theorems.theorems import judge

CONSTANTS = {"L0": 3, "L1": 9, "L2": 5, "L3": 4, "L4": 2, "L5": 0.25, "lambda3": 0.5, "M0": 1}


def report(delta=0.5, **changes):
    """With d = 3, m = 2 and q = 2."""
    return judge("Model", 3, 2, 2.0, delta, CONSTANTS | changes, (), [], [])


def failing(**changes):
    return {number for number, theorem in report(**changes).theorems.items() if not theorem.applies}


def test_margins_and_rates():
    assert report().margins == {
        "ergodicity": 5.75,
        "scheme_ergodicity": 2.5,
        "uniform_chaos": 13.25,
        "uniform_step_error": 10.5,
    }
    assert report().rates == {"lambda_star": 14.5, "lambda_bar_star": 1.25}
    assert report().theorems["6.6"].margin == 2.5


@pytest.mark.parametrize(
    ("changes", "bound"),
    [
        ({}, (1.25 / 136) ** 2),
        ({"L2": 4500}, 1e-6),
        ({"L0": 0, "L2": 0, "L4": 0}, 1 / 3.5),
        ({"L0": 0, "L2": 0, "L4": 0, "L1": 6}, 1),
    ],
)
def test_each_term_of_the_step_bound_can_be_the_least(changes, bound):
    assert report(**changes).step_bounds["dt_star"] == pytest.approx(bound)


def test_the_uniform_step_bound():
    assert report().step_bounds["dt_star_star"] == pytest.approx((15.5 / 153) ** 2)
    assert report(L0=0).step_bounds["dt_star_star"] == pytest.approx(1 / 5.375)


def test_the_moments_that_the_start_needs():
    assert report().moments == {"chaos": 4, "step_error": 20}
    assert report(delta=0.8).moments["step_error"] == pytest.approx(14)


def test_each_theorem_fails_on_its_own_conditions():
    assert failing() == set()
    assert failing(M0=math.inf) == {"6.5", "6.6"}
    assert failing(L3=2.75) == {"4.7", "5.11", "6.6"}  # The margin is exactly 0.
    assert failing(L1=3.5) == {"4.7", "5.11", "6.5", "6.6"}
    assert failing(L1=3) == {"3.2", "4.7", "5.11", "6.5", "6.6"}
    assert failing(L1=2) == {"3.2", "4.7", "5.11", "6.2", "6.5", "6.6"}
    assert report(L1=3).rates == {"lambda_star": None, "lambda_bar_star": None}
