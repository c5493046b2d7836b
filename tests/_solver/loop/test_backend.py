"""The native back end against XLA, and the choice between them."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, Hard, Levy, model_of, moments

import mvjax as mv
from mvjax._compiler.native import lanes, launch, program

pytestmark = [pytest.mark.unchecked, pytest.mark.cpu_only]

DT, RECORD = 2**-6, jax.random.key(29)


class Flock(mv.Model):
    """Every kind of sum, with own values, common noise and a wall."""

    speed: Any = mv.PerParticle(mv.Normal(1.0, 0.2))

    def mean_field_drift(self, t, x, mu):
        best = mu.tilted(lambda y: -y @ y).mean()
        return self.speed * (best - x) + 0.1 * mu.cov() @ x + mu.expect(jnp.sin) * mu.var()

    def diffusion(self, t, x, mu):
        return 0.5

    def common_diffusion(self, t, x, mu):
        return 0.2

    def boundary(self):
        return mv.Reflect(-4.0, 4.0)


class Firing(mv.Model):
    """A rate that depends on the state, and a reset that the others feel."""

    def mean_field_drift(self, t, x, mu):
        return 1 - x + 0.1 * mu.flux()

    def diffusion(self, t, x, mu):
        return 0.5

    def levy_measure(self):
        rate = lambda t, x, mu: 30 * jax.nn.sigmoid(x - mu.mean())  # noqa: E731
        return mv.CompoundPoisson(rate, mv.Normal(0.0, 0.1), compensated=False, bound=30.0)

    def jump(self, t, x, mu, z):
        return z * jnp.cos(x)

    def boundary(self):
        return mv.Reset(high=2.0, to=0.0)


class Pairs(mv.Model):
    strength: float = 1.0

    def mean_field_drift(self, t, x, mu):
        return mu.convolve(lambda r: -self.strength * r / (1 + r**2), x)


class Heavy(mv.Model):
    def levy_measure(self):
        return mv.Stable(1.7, 0.1), mv.CompoundPoisson(4.0, mv.Normal(), common=True)

    def jump(self, t, x, mu, z):
        return z


PLANE, NARROW = mv.Uniform(-jnp.ones(2), jnp.ones(2)), mv.Uniform(0.0, 1.9)
MANY_SAVES = {"save_at": np.linspace(0.01, 0.5, 40)}
EXAMPLE = mv.models.Example1()
CASES = {
    "one particle": (EXAMPLE, NARROW, {"n": 1}),
    "tiles": (EXAMPLE, NARROW, {"n": 40_001}),
    "saves off the grid": (EXAMPLE, NARROW, MANY_SAVES | {"t0": 0.003}),
    "sums": (Flock(), PLANE, {"replicas": 2}),
    "rates and resets": (Firing(), NARROW, {}),
    "pairs": (Pairs(), NARROW, {"n": 700}),
}
LONG_CASES = {
    "observers": (Hard(), PLANE, MANY_SAVES | {"observe": moments, "replicas": 3}),
    "small replicas": (EXAMPLE, NARROW, {"n": 17, "replicas": 70}),
    "small replicas with walls": (Firing(), NARROW, MANY_SAVES | {"n": 3, "replicas": 70}),
    "dense jumps": (Levy(rate=300.0, mark_scale=0.1), NARROW, {"noise_dt": DT / 2}),
    "stable and common jumps": (Heavy(), NARROW, {}),
    "weak order 2": (Hard(), PLANE, {"scheme": mv.TamedWeak2()}),
    "Milstein": (EXAMPLE, NARROW, {"scheme": mv.TamedMilstein()}),
    "implicit": (EXAMPLE, NARROW, {"scheme": mv.SemiImplicit()}),
}


def run(model, x0=NARROW, **options):
    return mv.solve(model, x0, **{"n": 5001, "t1": 0.5, "dt": DT, "key": KEY} | options)


def on_both(f):
    def on(name):
        with mv.use_backend(name):
            return f()

    return on("native"), on("xla")


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "name", [*CASES, *(pytest.param(name, marks=pytest.mark.long) for name in LONG_CASES)]
)
def test_the_two_differ_by_rounding(name, dtype):
    model, x0, options = (CASES | LONG_CASES)[name]
    with jax.enable_x64(dtype == "float64"):
        x0 = jax.tree.map(lambda a: np.asarray(a, dtype), x0)
        ours, xla = on_both(lambda: run(model, x0, **options))
    assert (ours.backend, ours.backend_reason, xla.backend) == ("native", None, "xla")
    # The times of jumps, and the depths of bridges at a wall, are drawn in float32.
    is_exact = dtype == "float64" and not hasattr(model, "boundary")
    tolerance = 1e-7 if is_exact else 1e-4
    results = (jax.tree.leaves([sol.final, sol.observed or sol.xs]) for sol in (ours, xla))
    for found, true in zip(*results, strict=True):
        assert found.dtype == dtype
        assert_allclose(found, true, rtol=tolerance, atol=tolerance)


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda p: mv.models.Example1(linear=p, rate=p), MANY_SAVES),
        (lambda p: mv.models.Example1(linear=p), {"n": 8, "replicas": 64}),
        (Pairs, {"n": 700}),
    ],
    ids=["many saves", "small replicas", "pairs"],
)
def test_a_gradient_is_native_too(make, options):
    def spread(p):
        return run(make(p), observe=lambda t, mu: mu.var(), **options).observed.mean()

    ours, xla = on_both(lambda: jax.jit(jax.grad(spread)).lower(2.0))
    assert ours.as_text().count("stablehlo.while") <= 2 < xla.as_text().count("stablehlo.while")
    assert ours.compile()(2.0) == pytest.approx(float(xla.compile()(2.0)), rel=1e-3)


def test_many_saves_are_inside_the_native_loop():
    with mv.use_backend("native"):
        observed = jax.jit(lambda: run(EXAMPLE, observe=moments, **MANY_SAVES).observed)
        assert "stablehlo.while" not in observed.lower().as_text()


def test_the_threads_and_a_frugal_plan_change_nothing(monkeypatch):
    def final(n, cores):
        monkeypatch.setattr(launch, "available_cores", lambda: cores)
        return jax.jit(lambda: run(mv.models.Kuramoto(), n=n).final)()

    with mv.use_backend("native"):
        assert_array_equal(final(40_001, 5), final(40_001, 1))
        monkeypatch.setattr(program, "_FRUGAL", 0)
        assert_allclose(final(40_002, 2)[:-1], final(40_001, 2), atol=1e-3)


def test_small_replicas_lie_side_by_side(monkeypatch):
    groups = []
    monkeypatch.setattr(lanes, "launch", lambda *a: groups.append(a[0].tiles) or launch.launch(*a))
    with mv.use_backend("native"):
        many, few = (run(EXAMPLE, n=4, replicas=count).final for count in (130, 3))
    assert set(groups) == {3}
    assert_allclose(many[:3], few, atol=1e-5)


class Floored(mv.Model):
    floor: Any

    def boundary(self):
        return mv.Reflect(self.floor)


def test_the_padding_of_the_last_tile_breaks_no_rule():
    floors = np.arange(4999, dtype="float32")
    with mv.use_backend("native"):
        assert_array_equal(
            run(Floored(mv.PerParticle(floors)), floors + 0.5, n=None).final, floors + 0.5
        )
        # Of these the least comes just after the particles that are asked for.
        draws = np.asarray(run(mv.Model(), mv.Normal(), n=5120, t1=0, key=RECORD).final)
        assert draws[4999:].min() < draws[:4999].min()
        assert run(Floored(draws[:4999].min() - 1e-4), mv.Normal(), n=4999, key=RECORD).ok


def drifting(f):
    return model_of(mean_field_drift=lambda self, t, x, mu: f(x, mu))


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (drifting(lambda x, mu: mu.cdf(x)), {}, "reads mu.cdf"),
        (drifting(lambda x, mu: jax.lax.digamma(x + 1)), {}, r"uses digamma, on .*test_backend"),
        (drifting(lambda x, mu: jax.debug.callback(lambda: None) or x), {}, "calls back"),
        (drifting(lambda x, mu: -x), {"mesh": mv.device_mesh(2)}, "mesh of devices"),
    ],
    ids=["ranks", "unknown", "effect", "mesh"],
)
def test_xla_takes_what_native_code_cannot_and_says_why(model, options, reason):
    options |= {"n": 8, "t1": DT}
    with mv.use_backend("auto"):
        sol = run(model, **options)
        traced = jax.jit(lambda: run(model, **options))()
    for each in sol, traced:
        assert each.backend == "xla"
        assert re.search(reason, each.backend_reason)
    with mv.use_backend("native"), pytest.raises(mv.UnsupportedError, match=f"{reason}.*auto"):
        run(model, **options)


def test_the_environment_chooses_unless_the_program_does(monkeypatch):
    model, options = drifting(lambda x, mu: -x), {"n": 8, "t1": DT}
    monkeypatch.setenv("MVJAX_BACKEND", "xla")
    assert run(model, **options).backend_reason == "it was chosen"
    with mv.use_backend("auto"):
        assert run(model, **options).backend == "native"
    monkeypatch.setenv("MVJAX_BACKEND", "llvm")
    with pytest.raises(ValueError, match=r"MVJAX_BACKEND names the back end 'llvm'.*'native'"):
        run(model, **options)
    with pytest.raises(ValueError, match="use_backend names the back end 'gpu'"):
        mv.use_backend("gpu")
