"""No index can leave its array, whatever the user has promised."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_array_equal
from support import in_native_code

TABLE = np.arange(1, 36, dtype="float32").reshape(5, 7)
RAW = {"wrap_negative_indices": False}


def uses(mode, table, i, j):
    at = table.at[i, j]
    return {
        "get": at.get(mode=mode, **RAW),
        "rows": table.at[i].get(mode=mode, **RAW),
        "add": at.add(1.0 + jnp.arange(len(i)), mode=mode, **RAW),
        "max": table.at[:, j].max(20.0, mode=mode, **RAW),
        "set": at.set(-1.0, mode=mode, **RAW),
        "slice": lax.dynamic_slice(table, (i[0], j[0]), (2, 3)),
        "update": lax.dynamic_update_slice(table, jnp.zeros((2, 3), table.dtype), (i[0], j[0])),
        "branch": lax.switch(i[1], [jnp.negative, jnp.abs, jnp.square], table),
    }


@functools.cache
def compiled(mode):
    f = functools.partial(uses, mode)
    return jax.jit(functools.partial(in_native_code, f)), jax.jit(f)


@pytest.mark.parametrize("dtype", ["int32", "uint8", "int64"])
@pytest.mark.parametrize("mode", ["clip", "fill"])
@given(data=st.data())
def test_any_index_does_what_it_does_in_xla(mode, dtype, data):
    info = np.iinfo(dtype)
    index = st.integers(max(info.min, -2), 8) | st.sampled_from([info.min, info.max])
    i, j = (np.array(data.draw(st.lists(index, min_size=20, max_size=20)), dtype) for _ in "ij")
    with jax.enable_x64(dtype == "int64"):
        jax.tree.map(assert_array_equal, *(f(TABLE, i, j) for f in compiled(mode)))


def test_a_broken_promise_reads_the_nearest_entry_and_writes_nothing():
    i = np.int32([2**31 - 1, -(2**31), 10**9, -(10**9), 5] * 4)
    found = compiled("promise_in_bounds")[0](TABLE, i, i)
    assert_array_equal(found["get"], TABLE[i.clip(0, 4), i.clip(0, 6)])
    assert_array_equal(found["add"], TABLE)
    assert_array_equal(found["set"], TABLE)
