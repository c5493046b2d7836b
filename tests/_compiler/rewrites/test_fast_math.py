"""The faster primitives, against NumPy in a wider type."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, model_of

import mvjax as mv
from mvjax._compiler.rewrites.fast_math import FASTER
from mvjax._compiler.rewrites.vectorize import vmap_last, with_fast_math

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # NumPy's, of NaN and overflow.
]
SWAPS = [(dtype, name) for dtype, names in FASTER.items() for name in names]
every_swap = pytest.mark.parametrize(("dtype", "name"), SWAPS)
WIDER = {"float32": np.float64, "float64": np.longdouble}
SPECIAL = [0.0, 0.5, 1.0, 2.0, 3.0, 1e-30, 1e30, np.inf]
SPECIAL += [-v for v in SPECIAL] + [np.nan]


@jax.jit(static_argnums=0)
def fast(name, *arrays):
    return vmap_last(getattr(jax.lax, name), *arrays)


def exact(name, *arrays):
    return getattr(np, name)(*(a.astype(WIDER[a.dtype.name]) for a in arrays))


def ulps(name, *arrays):
    """The errors where the result is a normal number. The rest must round to what it is."""
    found, true = np.asarray(fast(name, *arrays)), exact(name, *arrays)
    info = np.finfo(found.dtype)
    normal = (abs(true) > 2 * info.tiny) & (abs(true) < info.max / 2)
    beyond = ~np.isfinite(true) | (abs(true) / 2 > info.max) | (true == 0)
    assert_array_equal(found[beyond], true[beyond].astype(found.dtype))
    assert np.all(abs(found[abs(true) <= 2 * info.tiny]) <= 4 * info.tiny)
    return np.where(normal, abs(found - true) / np.spacing(abs(true).astype(found.dtype)), 0)


def operands(dtype, name, reach):
    """Numbers of both signs and of every size up to 2^reach, and as many near 1."""
    rng, size = np.random.default_rng(0), 20_000
    sizes = 2.0 ** rng.uniform(-reach, reach, (2, size)) * rng.choice([-1, 1], (2, size))
    x, y = np.hstack([sizes, rng.uniform(-4, 4, (2, size))]).astype(dtype)
    if name == "pow":
        return abs(x), rng.uniform(-3, 3, len(x)).astype(dtype)
    return (x, y) if name == "atan2" else (x,)


@every_swap
def test_a_fast_function_is_right_to_a_few_ulps_over_the_whole_range(x64, dtype, name):
    for reach in (11, np.finfo(dtype).maxexp - 3):
        assert ulps(name, *operands(dtype, name, reach)).max() < 7


@every_swap
def test_zeros_infinities_and_nan_give_what_c_gives(x64, dtype, name):
    count = 2 if name in {"pow", "atan2"} else 1
    arrays = np.array([*itertools.product(SPECIAL, repeat=count)] * 4, dtype).T
    found, true = np.asarray(fast(name, *arrays)), exact(name, *arrays).astype(dtype)
    assert_allclose(found, true, rtol=8 * np.finfo(dtype).eps, atol=np.finfo(dtype).tiny)
    assert_array_equal(np.signbit(found[true == 0]), np.signbit(true[true == 0]))


@pytest.mark.parametrize(("name", "shift"), [("sin", 0.0), ("cos", 0.5)])
@pytest.mark.parametrize("dtype", WIDER)
def test_a_sine_keeps_its_digits_beside_its_zeros(x64, dtype, name, shift):
    counts = np.unique(np.geomspace(1, 1e9, 5000).round()) + shift
    assert ulps(name, (counts * np.pi).astype(dtype)).max() < 4


@pytest.mark.parametrize("dtype", WIDER)
def test_a_large_power_loses_no_more_than_the_rounding_of_its_base_would(x64, dtype):
    x, p = np.random.default_rng(0).uniform([0.5, -80], [2, 80], (5000, 2)).astype(dtype).T
    assert np.all(ulps("pow", x, p) < 4 + 1.5 * abs(p))


@given(st.floats(-(2.0**100), 2.0**100, width=32, allow_subnormal=False), st.integers(1, 3))
def test_xla_may_rearrange_the_arithmetic_of_a_few_numbers(value, count):
    x = np.full(count, value, "float32")
    assert ulps("sin", x).max() < 4
    assert ulps("pow", abs(x), np.full_like(x, 0.3)).max() < 7


@pytest.mark.parametrize("p", [0.5, 2.0, -3.0, 0.0, 1.5])
def test_a_constant_power(p):
    x = np.float32([-2, 0, 0.3, 7, np.inf, np.nan])
    assert_allclose(
        jax.jit(lambda x: vmap_last(lambda v: jax.lax.pow(v, p), x))(x), x**p, rtol=1e-6
    )


def test_derivatives_of_the_first_and_second_order():
    def f(x, p):
        return with_fast_math(lambda: jnp.sin(x) + jnp.arctan2(x, 2.0) + x**p)

    x, p = np.linspace(0.2, 9, 100, dtype="float32"), 1.7
    slopes = jax.jit(jax.vmap(jax.grad(f, (0, 1)), (0, None)))(x, p)
    assert_allclose(slopes[0], np.cos(x) + 2 / (4 + x**2) + p * x ** (p - 1), rtol=1e-5)
    assert_allclose(slopes[1], np.log(x) * x**p, rtol=1e-5)
    bend = -np.sin(x) - 4 * x / (4 + x**2) ** 2 + p * (p - 1) * x ** (p - 2)
    assert_allclose(jax.jit(jax.vmap(jax.hessian(f), (0, None)))(x, p), bend, atol=1e-5)


@pytest.mark.parametrize(("platform", "is_own"), [("cpu", False), ("cuda", True)])
def test_only_a_cpu_gets_the_fast_functions(platform, is_own):
    traced = fast.trace("pow", np.ones(100, "float32"), np.ones(100, "float32"))
    assert ("stablehlo.power" in traced.lower(lowering_platforms=(platform,)).as_text()) == is_own


def test_a_phase_that_has_wound_far_keeps_its_sine():
    x = np.float32([*np.linspace(-3, 3, 200), 1e4, -7e5, 4e6, 1e7, 3e20])
    model = model_of(local_drift=lambda self, t, x: jnp.array([0.0, jnp.sin(x[0])]))
    sol = mv.solve(model, np.stack([x, 0 * x], axis=1), t1=1, dt=1, key=KEY)
    assert_allclose(sol.final[:, 1], np.sin(x.astype(float)), atol=2e-7)
