"""Sorting on the host, against NumPy's plain calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, model_of

import mvjax as mv
from mvjax._compiler.rewrites.sorting import FEWEST, count_at_or_below, order, ordered
from mvjax._compiler.rewrites.vectorize import with_fast_math
from mvjax._compiler.runtime.platforms import as_accelerator

pytestmark = pytest.mark.unchecked

N = FEWEST + 44
ODD = [0.0, -0.0, 1.0, -1.0, 1e-30, 3e38, np.inf, -np.inf, np.nan, -np.nan]


@st.composite
def clouds(draw):
    """With ties, signed zeros, infinities and NaN."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    x = rng.normal(size=N).round(draw(st.sampled_from([0, 2, 9])))
    odd = draw(st.lists(st.sampled_from(ODD), max_size=6))
    x[rng.choice(N, len(odd))] = odd
    return x.astype(draw(st.sampled_from(["float32", "float64"])))


@jax.jit
def everything(x, y):
    return ordered(x), order(x), [count_at_or_below(x, asked) for asked in (x, y, y[:50], x[:5])]


@given(clouds(), clouds())
def test_order_and_ranks(x, y):
    y = y.astype(x.dtype)
    with jax.enable_x64():
        line, places, counts = everything(x, y)
    assert_array_equal(line, np.sort(x))
    assert_array_equal(places, np.argsort(x, kind="stable"))
    for found, asked in zip(counts, (x, y, y[:50], x[:5]), strict=True):
        assert_array_equal(found, np.searchsorted(np.sort(x), asked, side="right"))


def test_an_exported_program_sorts_by_itself():
    x = np.random.default_rng(0).normal(size=N).astype("float32")
    assert_array_equal(jax.export.export(jax.jit(ordered))(x).call(x), np.sort(x))


def test_values_and_queries_may_each_be_batched():
    x, y = np.random.default_rng(0).normal(size=(2, 3, N)).astype("float32")
    each = jax.vmap(count_at_or_below, (None, 0))
    found = jax.jit(lambda x, y: jax.vmap(jax.vmap(each, (0, None)), (None, 1))(x, y.T))(x, y)
    assert_array_equal(found, (x[None, :, None, :] <= y[:, None, :, None]).sum(axis=-1))


def test_on_an_accelerator_particles_share_one_sort_for_their_ranks():
    x = np.random.default_rng(0).normal(size=N).round(1).astype("float32")
    with as_accelerator():
        ranks = jax.jit(lambda x: jax.vmap(count_at_or_below, (None, 0))(x, x))
        assert_array_equal(ranks(x), (x <= x[:, None]).sum(axis=1))
        text = ranks.lower(x).as_text()
    assert "stablehlo.sort" in text
    assert not any(word in text for word in ("callback", "stablehlo.while"))


def test_a_users_own_sorts_are_swapped_and_keep_their_derivatives():
    x = np.random.default_rng(0).normal(size=(N, 2)).astype("float32")

    def f(x):
        return with_fast_math(lambda: (jnp.sort(x, axis=0), jnp.argsort(jnp.argsort(x[:, 0]))))

    (line, ranks), ranked = jax.jit(f)(x), np.argsort(np.argsort(x, axis=0), axis=0)
    assert_array_equal(line, np.sort(x, axis=0))
    assert_array_equal(ranks, ranked[:, 0])
    assert_array_equal(jax.jit(jax.grad(lambda x: (np.arange(N) @ f(x)[0]).sum()))(x), ranked)
    for platform, on_host in [("cpu", True), ("cuda", False)]:
        text = jax.jit(f).trace(x).lower(lowering_platforms=(platform,)).as_text()
        assert ("callback" in text, "stablehlo.sort" in text) == (on_host, not on_host)


@pytest.mark.parametrize("how", [{}, {"replicas": 2}, {"mesh": 4}], ids=str)
def test_a_step_by_rank_and_quantile(how):
    x = np.random.default_rng(0).normal(size=N + 1).round(2).astype("float32")
    how = {"mesh": mv.device_mesh(how["mesh"])} if "mesh" in how else how
    model = model_of(mean_field_drift=lambda self, t, x, mu: mu.cdf(x) + mu.quantile(0.301))
    true = x + 0.01 * ((x <= x[:, None]).mean(axis=1) + np.quantile(x, 0.301))
    found = mv.solve(model, x, t1=0.01, dt=0.01, key=KEY, **how).final
    assert_allclose(found, np.broadcast_to(true, found.shape), atol=1e-6)
