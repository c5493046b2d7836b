"""The checker, against the paper's constants and against models that break its assumptions."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, name_of

import mvjax as mv
from mvjax.models import Example1, Example2, Example3, Interbank, Merton

NAMES = ["L0", "L1", "L2", "L3", "L4", "L5", "lambda3", "M0"]
# The paper's L1, L3, L5 and λ3, and the margins worked out from them.
PAPER = [
    (Example1(), [2, 4, 0.0025, 0.16], [0.3575, 0.345, -0.285]),
    (Example2(), [1.7, 3.4, 0.0025, 0.0225], [0.6075, 0.595, 0.215]),
    (Example3(), [1.05, 2.1, 0.0025, 0], [0.0475, 0.035, -0.905]),
]


def search_only(model, *names):
    return mv.check_assumptions(model, constants={k: 1.0 for k in NAMES if k not in names}, key=KEY)


@pytest.mark.parametrize(("model", "constants", "margins"), PAPER, ids=name_of)
def test_the_papers_constants_are_found_and_give_its_margins(model, constants, margins):
    given = dict(zip(["L1", "L3", "L5", "lambda3"], constants, strict=True))
    found = search_only(model, *given)
    assert {name: found.constants[name] for name in given} == pytest.approx(given, rel=0.02)
    assert not found.violations
    report = mv.check_assumptions(model, constants=dict.fromkeys(NAMES, 1.0) | given, key=KEY)
    names = ["ergodicity", "scheme_ergodicity", "uniform_step_error"]
    assert [report.margins[name] for name in names] == pytest.approx(margins)
    assert report.theorems["6.5"].applies == (margins[2] > 0)


def test_example_1_has_unbounded_noise_and_a_tiny_step_bound():
    known = {"L1": 2, "L3": 4, "L5": 0.0025, "lambda3": 0.16}
    report = mv.check_assumptions(Example1(), dim=1, constants=known, key=KEY)
    assert report.constants["L0"] == pytest.approx(88, rel=0.02)
    assert report.constants["M0"] == np.inf
    assert report.rates == pytest.approx({"lambda_star": 2.355, "lambda_bar_star": 0.1725})
    assert 0 < report.step_bounds["dt_star"] < 1e-8


class Well(mv.Model):
    growth = 2

    def local_drift(self, t, x):
        return x - jnp.sum(x**2) * x


def test_the_double_well_is_refuted_with_a_witness():
    report = search_only(Well(), "L1")
    (violation,) = report.violations
    x, y = violation.witness["x1"], violation.witness["x2"]
    assert (x - y) @ (x - x**3 - y + y**3) > 0
    assert "cannot prove" in " ".join(repr(report).split())
    assert "not ergodic" not in repr(report)


@pytest.mark.parametrize("declared", [0, 1, 4])
def test_a_wrong_growth_is_noticed(declared):
    class Wrong(Example1):
        growth = declared

    assert "Set growth = 2" in search_only(Wrong()).violations[0].message


def test_a_wrong_compensator_is_noticed():
    class Wrong(Merton):
        def compensator(self, t, x, mu):
            return super().compensator(t, x, mu) / self.rate

    assert [v.assumption for v in search_only(Wrong()).violations] == ["compensator"]
    assert not search_only(Merton()).violations


def test_noise_that_is_not_lipschitz_is_refuted():
    class Rough(Example1):
        def diffusion(self, t, x, mu):
            return x**2

    assert [v.assumption for v in search_only(Rough(), "lambda3").violations] == ["lambda3"]


def test_no_theorem_covers_common_noise():
    assert "common noise" in search_only(Interbank()).theorems["5.4"].reason
