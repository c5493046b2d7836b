"""The studies on mean-field OU, whose errors and rates are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import KEY

import mvjax as mv
from mvjax._estimates.studies.convergence import chaos_rate
from mvjax.models import MeanFieldOU

A, B, LEVEL = -2.0, 0.5, 0.5  # LEVEL is σ² + λ E z².
MODEL, STEPS = MeanFieldOU(a=A, b=B), 2.0 ** -np.arange(3, 6)
RUN = {"n": 1600, "key": KEY}


def assert_within(result, values, expected, bias=0.0):
    assert np.all(np.abs(values - expected) <= 5 * result.stderr + bias * np.abs(expected) + 1e-12)


def euler_gap(dt, fine, t1):
    """Both runs are linear in the same increments, so their gap is a sum of squares."""
    back = np.arange(round(t1 / fine))
    weights = (1 + A * dt) ** (back // round(dt / fine)) - (1 + A * fine) ** back
    return LEVEL * fine * np.sum(weights**2)


def test_strong_error():
    options = RUN | {"t1": 1, "dts": STEPS, "reference_dt": 2**-8}
    final = mv.strong_error(MODEL, mv.PointMass(0.0), **options)
    gaps = [euler_gap(dt, 2**-8, 1) for dt in STEPS]
    assert_within(final, final.error, gaps, bias=0.01)
    assert final.slope_interval[0] < final.slope < final.slope_interval[1]
    assert final.slope == pytest.approx(np.polyfit(np.log(STEPS), np.log(gaps), 1)[0], abs=0.1)
    assert (
        mv.strong_error(MODEL, mv.PointMass(0.0), sup=True, **options).error > final.error
    ).all()
    assert "slope" in repr(final)
    assert final.plot().get_yscale() == "log"


def mean(t, mu):
    return mu.mean()


@pytest.mark.parametrize("exact", [None, 5 * np.exp(A + B)])
def test_weak_error(exact):
    options = RUN | {"t1": 1, "dts": STEPS, "exact": exact, "observe": mean}
    result = mv.weak_error(MODEL, mv.PointMass(5.0), **options)
    expected = 5 * (np.exp(A + B) - (1 + (A + B) * STEPS) ** (1 / STEPS))
    assert_within(result, result.error, expected, bias=0.01)


def test_errors_that_are_only_noise_give_no_slope():
    result = mv.weak_error(MODEL, mv.PointMass(0.0), t1=1, dts=STEPS, exact=0, observe=mean, **RUN)
    assert result.used.sum() < 2
    assert np.isnan(result.slope)


@pytest.mark.parametrize(("dim", "rate"), [(3, 1 / 8), (4, np.log(64) / 8), (6, 1 / 4)])
def test_the_papers_rate_of_chaos(dim, rate):
    assert chaos_rate(np.array(64), dim)[0] == pytest.approx(rate)


def chaos_gap(n, large, t):
    """All particles share one gap: b times the smoothed gap between the means of the noise."""
    back = np.arange(round(t * 16))
    weights = (1 + (A + B) / 16) ** back - (1 + A / 16) ** back
    return LEVEL / 16 * np.sum(weights**2) * (1 / n - 1 / large)


@pytest.mark.long
def test_chaos_error():
    options = {"t1": 2, "dt": 2**-4, "key": KEY, "reference_n": 1600, "replicas": 200}
    result = mv.chaos_error(MODEL, mv.PointMass(0.0), ns=[25, 100], **options)
    assert_within(result, result.error, [chaos_gap(n, 1600, 2) for n in (25, 100)])
    assert_allclose(result.theory, [0.2, 0.1])
    in_time = mv.chaos_error_in_time(MODEL, mv.PointMass(0.0), n=25, times=4, **options)
    assert_within(in_time, in_time.values, [chaos_gap(25, 1600, t) for t in in_time.ts])


def test_the_step_error_stays_bounded_in_time():
    result = mv.strong_error_in_time(MODEL, mv.PointMass(0.0), t1=20, dt=2**-3, **RUN)
    assert_allclose(
        result.values[1:], [euler_gap(2**-3, 2**-6, t) for t in result.ts[1:]], rtol=0.1
    )
    assert abs(result.slope) < 1e-5
    assert result.plot().get_xlabel() == "t"


def test_moments_show_growth():
    result = mv.moments_in_time(MeanFieldOU(a=0.0, b=0.0), mv.PointMass(0.0), t1=4, dt=0.25, **RUN)
    assert_within(result, result.values, LEVEL * result.ts)
    assert result.slope == pytest.approx(LEVEL, rel=0.07)


def test_ergodicity_finds_the_rate_at_which_the_means_meet():
    known = {"L0": 4, "L1": 2, "L5": 0.25, "lambda3": 0, "M0": 0.25}
    report = mv.check_assumptions(MODEL, constants=known, key=KEY)
    options = RUN | {"t1": 5, "dt": 2**-7, "report": report}
    result = mv.ergodicity(MODEL, mv.PointMass(0.0), mv.PointMass(4.0), **options)
    assert result.rate == pytest.approx(-2 * (A + B), rel=0.05)
    assert result.coupling_rate == pytest.approx(-2 * (A + B), rel=0.01)
    assert result.proven_rate == 2.5
    assert result.used[0]
    assert not result.used[-1]
    # By now the two laws are one, so their distance is the floor.
    assert result.floor[-8:].mean() == pytest.approx(result.distance[-8:].mean(), rel=0.15)
    assert len(result.plot().get_legend().get_texts()) == 4


def test_a_reference_that_is_no_better_is_refused():
    with pytest.raises(ValueError, match="not below"):
        mv.strong_error(MODEL, mv.Normal(), t1=1, dts=[0.5, 0.25], reference_dt=0.25, **RUN)
    with pytest.raises(ValueError, match="Give it more"):
        mv.chaos_error(MODEL, np.zeros(20), t1=1, dt=0.5, ns=[10, 20], key=KEY)
