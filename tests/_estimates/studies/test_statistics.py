"""Standard errors and intervals, against SciPy."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import KEY

from mvjax._estimates.studies.replication import replicated
from mvjax._estimates.studies.statistics import fit_line, jackknife, mean_and_error

X = np.array([0.0, 1.0, 2.5, 3.0, 7.0])
samples = st.builds(
    lambda seed, count: 2 * X + np.random.default_rng(seed).normal(size=(count, len(X))),
    st.integers(0, 1000),
    st.integers(3, 12),
)


@given(samples)
def test_the_error_of_a_mean(rows):
    for found in (mean_and_error(rows), jackknife(rows, np.asarray)):
        assert_allclose(found, [rows.mean(axis=0), stats.sem(rows)])


@given(samples)
def test_a_slopes_interval_is_students_on_the_replicas_own_slopes(rows):
    used = X < 5
    slopes, intercepts = np.polyfit(X[used], rows[:, used].T, 1)
    line = fit_line(X, rows, np.asarray, used)
    assert_allclose([line.slope, line.intercept], [slopes.mean(), intercepts.mean()])
    assert_allclose(line.interval, stats.ttest_1samp(slopes, 0).confidence_interval(0.95))


def test_no_two_replicas_share_their_noise():
    rows = replicated(lambda key, count: jax.random.normal(key, (count,)), KEY, 19)
    assert len(rows) == len(set(rows)) == 19
