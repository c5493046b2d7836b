"""The weights of the features."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mvjax._inference.common.features import held_out_shift


@given(st.integers(0, 99), st.integers(8, 40), st.floats(-6, 6))
def test_the_shift_is_that_of_leaving_each_point_out_of_its_own_weight(seed, n, decades):
    values = 10**decades * np.random.default_rng(seed).exponential(size=(3, n))
    centred = (values.T - values.mean(axis=1)).T
    covariance = centred @ centred.T / n
    weighed = [np.linalg.solve(covariance - np.outer(c, c) / n, c) for c in centred.T]
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    assert_allclose(held_out_shift(values, white), covariance @ np.mean(weighed, axis=0))
