"""The Itô-Taylor terms of a quadratic diffusion, whose derivatives are known tensors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvjax._equation.model.ito import curvature_term, milstein_term


@pytest.mark.parametrize("m", [2, 5], ids=["unrolled", "mapped"])
def test_the_terms_match_their_index_form(x64, m):
    rng, h = np.random.default_rng(0), 0.3
    x, dw, areas, q = (rng.normal(size=shape) for shape in [3, m, (m, m), (3, m, 3, 3)])
    q += q.swapaxes(2, 3)

    def g(x):
        return q @ x @ x / 2

    @jax.jit
    def terms(x, dw):
        return milstein_term(g, x, dw, h, areas), curvature_term(g, x, dw, h)

    integrals = (np.outer(dw, dw) - h * np.eye(m) + areas) / 2
    milstein = np.einsum("bj,akb,jk->a", g(x), q @ x, integrals)
    curvature = np.einsum("akbc,bj,cj,k->a", q, g(x), g(x), dw) * h / 4
    assert_allclose(terms(x, dw), [milstein, curvature], rtol=1e-10)
