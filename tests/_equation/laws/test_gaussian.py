"""The inverse normal CDF, against SciPy."""

import numpy as np
import pytest
from scipy import special

from mvjax._equation.laws.gaussian import tail_quantile


@pytest.mark.parametrize(
    ("dtype", "depth", "error"), [("float32", 33, 1e-5), ("float64", 54, 1e-12)]
)
def test_the_inverse_cdf_is_accurate_into_the_tail(x64, dtype, depth, error):
    p = np.concatenate([2.0 ** np.linspace(-depth, -1, 5000), np.linspace(0.01, 0.5, 5000)])
    p = p.astype(dtype)
    np.testing.assert_allclose(
        tail_quantile(p), -special.ndtri(p.astype(float)), atol=error, rtol=0
    )
