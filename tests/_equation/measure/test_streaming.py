"""Streamed sums, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import quick_jit

from mvjax._compiler.rewrites.vectorize import vmap_last
from mvjax._equation.measure.streaming import streamed_sum


@pytest.mark.parametrize("n", [1, 16, 17, 50])
def test_a_pytree_of_small_and_large_terms_for_all_x(n):
    x, y = np.random.default_rng(0).normal(size=(2, 3, n)).astype("float32")

    def small(r):
        return {"number": r @ r, "vector": jnp.sin(r), "constant": 2.0}

    def totals(x):
        matrix = streamed_sum(lambda y: jnp.outer(x - y, x - y), y)
        return streamed_sum(lambda y: small(x - y), y) | {"matrix": matrix}

    found = quick_jit(lambda: vmap_last(totals, x))()
    r = x[:, :, None] - y[:, None, :]
    assert_allclose(found["number"], (r**2).sum(axis=(0, 2)), rtol=1e-5)
    assert_allclose(found["vector"], np.sin(r).sum(axis=2), atol=1e-5)
    assert_allclose(found["matrix"], np.einsum("anm,bnm->abn", r, r), atol=1e-4)
    assert_allclose(found["constant"], 2 * n)


def test_a_long_sum_of_numbers_takes_each_once():
    y = np.arange(2**14 + 5, dtype="int32")
    assert jax.jit(lambda y: streamed_sum(lambda v: v, y))(y) == y.sum()
