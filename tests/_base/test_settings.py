"""The settings with which users make JAX strict, and the switch that turns the rewrites off."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    KEY,
    SCHEMES,
    Hard,
    coarse,
    jumping,
    model_of,
    moments,
    name_of,
    quick_jit,
    small_run,
)

import mvjax as mv
from mvjax._base.settings import rewrites_enabled, with_engine_settings
from mvjax._base.threads import thread_map
from mvjax._compiler.runtime import as_accelerator
from mvjax._equation.model import ModelInfo, flattened

STRICT = {
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "infinities": lambda: jax.debug_infs(True),
    "transfers": lambda: jax.transfer_guard("disallow"),
}


@contextlib.contextmanager
def strict(*names):
    with contextlib.ExitStack() as stack:
        for name in names or STRICT:
            stack.enter_context(STRICT[name]())
        yield


@pytest.mark.parametrize("name", STRICT)
def test_a_run_is_the_same_under_each(name):
    with strict(name):
        sol = small_run()
        found = sol.final, sol.accurate, sol.hit_time, sol.findings, repr(sol)
    assert_allclose(found[0], small_run().final, rtol=1e-6)
    assert found[1]


@pytest.mark.parametrize(
    ("name", "drift", "message"),
    [
        ("rank", lambda x: (jnp.ones((2, 2)) * x)[0], "rank_promotion"),
        ("dtype", lambda x: jnp.arange(2) * x, "promotion"),
    ],
)
@pytest.mark.unchecked
def test_they_still_find_a_mistake_in_the_users_method(name, drift, message):
    model = model_of(mean_field_drift=lambda self, t, x, mu: drift(x) + mu.var())
    assert mv.solve(model, np.ones((4, 2)), t1=1, dt=1, key=KEY).ok
    with strict(name), pytest.raises(ValueError, match=message):
        mv.solve(model, np.ones((4, 2)), t1=1, dt=1, key=KEY)


@pytest.mark.parametrize("name", mv.models.__all__)
def test_the_built_in_models_are_strict(name):
    model = getattr(mv.models, name)()
    with strict():
        model, start, *_ = with_engine_settings(flattened)(model, model.initial_law())
        shape = jax.eval_shape(start.sample, KEY).shape
        info = with_engine_settings(ModelInfo.of)(model, shape)
    assert info.name == name


@pytest.mark.parametrize(
    "law",
    [
        mv.Normal([0.0, 1.0], 2.0),
        mv.Uniform([0.0, 1.0], 2.0),
        mv.Laplace([0.0, 1.0], 2.0),
        mv.Cauchy([0.0, 1.0], 2.0),
        mv.Exponential([1.0, 2.0]),
        mv.Discrete([0.0, 1.0, 3.0], [0.2, 0.3, 0.5]),
        mv.PointMass([0.0, 1.0]),
    ],
    ids=name_of,
)
def test_a_laws_methods(law):
    def values():
        return law.sample(KEY), law.quantile(0.3), law.mean(), law.quadrature()

    with strict():
        found = values()
    jax.tree.map(assert_allclose, found, values())


class Mixed(mv.Model):
    pull: float = 1.0

    def local_drift(self, t, x):
        return -self.pull * x**3

    def mean_field_drift(self, t, x, mu):
        near = mu.convolve(lambda r: r * jnp.maximum(0.3 - abs(r), 0), x, method=mv.CellList(0.3))
        return near + mu.convolve(jnp.sin, x) + mu.tilted(jnp.cos).mean() - mu.quantile(0.3)

    def diffusion(self, t, x, mu):
        return self.pull * jnp.sqrt(jnp.maximum(x + 3, 0)) / 4

    def levy_measure(self):
        return mv.CompoundPoisson(2.0, mv.Normal())

    def jump(self, t, x, mu, z):
        return jnp.abs(z) / 8

    def boundary(self):
        return mv.Reflect(-2.0, 2.0)

    growth = 2


@pytest.mark.long
def test_rules_that_jax_calls_after_solve_has_returned():
    """Under `grad` of `jit`, JAX differentiates, batches and lowers outside the call."""

    def end(pull):
        return small_run(Mixed(pull), mv.Uniform(-1.0, 1.0), t1=0.25, throw=False).final.var()

    pulls = jnp.array([1.0, 1.5])
    with strict("rank", "dtype"):
        found = quick_jit(jax.vmap(jax.grad(jax.jit(end))))(pulls)
    assert found[0] == pytest.approx(float(end(1.002) - end(0.998)) / 0.004, rel=0.05)


def test_threads_inherit_the_settings():
    def settings(_):
        return rewrites_enabled(), jax.numpy_rank_promotion.value, jax.enable_x64.value

    with mv.disable_rewrites(), strict("rank"), jax.enable_x64():
        assert thread_map(settings, [0]) == [(False, "raise", True)]


@coarse
@pytest.mark.parametrize(
    "scheme",
    [SCHEMES[0], *(pytest.param(s, marks=pytest.mark.long) for s in SCHEMES[1::2])],
    ids=name_of,
)
@pytest.mark.parametrize(
    "model", [Hard(), pytest.param(Mixed(), marks=pytest.mark.long)], ids=name_of
)
def test_the_rewrites_change_only_the_rounding(model, scheme):
    start = mv.Uniform([-1.0, 0.0], 1.0) if isinstance(model, Hard) else mv.Uniform(-1.0, 1.0)
    with mv.disable_rewrites():
        plain = small_run(model, start, scheme=scheme, observe=moments)
    fast = small_run(model, start, scheme=scheme, observe=moments)
    assert_allclose(plain.final, fast.final, atol=2e-4)
    assert_allclose(plain.observed, fast.observed, atol=2e-4)


@pytest.mark.parametrize("target", [contextlib.nullcontext, as_accelerator])
def test_the_switch_leaves_no_rewrite_in_the_program(target):
    def size(x, z):
        return jnp.where(x > 0, jnp.log(x), 0) * jnp.abs(z) + jnp.sin(x)

    def trace():
        def observe(t, mu):
            return mu.expect(jnp.cos)

        return str(jax.make_jaxpr(lambda: small_run(model, observe=observe).observed)())

    model = jumping(size)
    with target():
        assert "with_slope_of" in trace()
        with mv.disable_rewrites():
            assert "with_slope_of" not in (plain := trace())
        assert "vectorised" not in plain


@pytest.mark.long
@pytest.mark.parametrize(("check", "start"), [(jax.debug_nans, 0.5), (jax.debug_infs, 1.0)])
def test_without_jit_a_check_stops_at_the_users_line(check, start):
    def local_drift(self, t, x):
        return jnp.log(x - 1)

    with mv.disable_rewrites(), jax.disable_jit(), check(True):
        assert mv.solve(model_of(local_drift=local_drift), [3.0], t1=1, dt=0.5, key=KEY).ok
        with pytest.raises(FloatingPointError) as caught:
            mv.solve(model_of(local_drift=local_drift), [start], t1=1, dt=0.5, key=KEY)
    assert "local_drift" in [frame.name for frame in caught.traceback]


@pytest.mark.unchecked
def test_a_run_of_a_users_scheme_resumes_under_the_switch(tmp_path):
    def run(t1):
        class Own(mv.TamedEuler):
            def tame(self, dt, drift, x, growth):
                return drift / (1 + dt * jnp.abs(drift))

        options = {"save_at": [0.5, 1][: int(2 * t1)], "checkpoint": mv.Checkpoint(tmp_path)}
        return small_run(t1=t1, scheme=Own(), **options)

    half = run(0.5)
    with mv.disable_rewrites():
        assert_allclose(run(1).xs[0], half.final)
