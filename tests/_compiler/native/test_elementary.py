"""Native code's elementary functions, against NumPy's in a wider type."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import in_native_code

RNG = np.random.default_rng(0)
NAMES = "exp expm1 log log2 log1p tanh sinh cosh sin cos tan arctan arcsin arccos cbrt sqrt"
FUNCTIONS = {name: (getattr(jnp, name), getattr(np, name)) for name in NAMES.split()}
FUNCTIONS["sigmoid"] = jax.nn.sigmoid, lambda x: 1 / (1 + np.exp(-x))
FUNCTIONS["power"] = lambda x: x**1.5, lambda x: x**1.5
FUNCTIONS["remainder"] = lambda x: jnp.fmod(x, 2.5), lambda x: np.fmod(x, 2.5)
EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 88.7, -87.3, 89.4, 709.7, -708.3, 710.4]


def points(dtype):
    """Ordinary numbers, numbers of every size, and the edges of the functions' ranges."""
    reach = np.finfo(dtype).maxexp - 3
    sizes = 2.0 ** RNG.uniform(-reach, reach, 3000) * RNG.choice([-1, 1], 3000)
    near = RNG.normal(size=(4, 2000)) * np.array([[0.1], [1], [20], [300]])
    return np.concatenate([EDGES, sizes, near.ravel()]).astype(dtype)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_is_right_to_a_few_units_in_the_last_place(dtype):
    x, info = points(dtype), np.finfo(dtype)
    with jax.enable_x64(dtype == np.float64):
        found = in_native_code(lambda x: {k: f(x) for k, (f, _) in FUNCTIONS.items()}, x)
    for name, (_, exact) in FUNCTIONS.items():
        true, own = exact(x.astype(np.longdouble)), np.asarray(found[name])
        rounded = true.astype(dtype)
        is_finite = np.isfinite(rounded)
        assert_array_equal(own[~is_finite], rounded[~is_finite], err_msg=name)
        # As in XLA, the very smallest results may be flushed to 0.
        error = np.maximum(abs(own - true) - 4 * info.tiny, 0) / np.spacing(abs(rounded))
        assert error[is_finite].max() <= 7, f"{name}({x[is_finite][error[is_finite].argmax()]})"


def test_neighbours_and_order_are_jaxs_at_the_edges():
    a, b = (each.ravel() for each in np.meshgrid(*[np.float32([*EDGES, 3e38, -2e-38])] * 2))

    def f(a, b):
        rank = jnp.searchsorted(np.float32([-1, -0.0, 0, 2, np.inf]), a)
        return jnp.nextafter(a, b), jnp.maximum(a, b), rank

    jax.tree.map(assert_array_equal, in_native_code(f, a, b), jax.jit(f)(a, b))


def test_integer_operations_that_llvm_leaves_undefined_are_xlas():
    values = np.int32([0, 1, -1, 7, 31, 32, 33, -(2**31), 2**31 - 1])
    a, b = (each.ravel() for each in np.meshgrid(values, values))

    def f(a, b):
        shifts = jax.lax.shift_left, jax.lax.shift_right_logical, jax.lax.shift_right_arithmetic
        huge = jnp.where(b == 7, jnp.nan, a * 3.0)
        casts = [huge.astype(kind) for kind in (jnp.int32, jnp.uint32, jnp.int8)]
        return [op(a, b) for op in (jax.lax.div, jax.lax.rem, *shifts)], casts

    # A processor's vectors and its single numbers treat a long shift differently.
    for pair in (a, b), np.int32([7, 33]):
        jax.tree.map(assert_array_equal, in_native_code(f, *pair), jax.jit(f)(*pair))
