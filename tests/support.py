"""Models and checks that several test files share."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mvjax as mv
from mvjax._compiler.native import WHOLE, in_tiles
from mvjax._solver.monitors import measuring_step_error

RELEASES = Path(__file__).parent / "releases"
KEY = jax.random.key(0)
# For a test of something else, whose step is knowingly far too long.
coarse = pytest.mark.filterwarnings("ignore::mvjax.AccuracyWarning")
biased = pytest.mark.filterwarnings("ignore:The step dt=")  # For one that is somewhat too long.
SCHEMES = [mv.TamedEuler(), mv.TamedWeak2(), mv.TamedMilstein(), mv.SemiImplicit()]

# For a test that compiles long, of code that the schemes share.
MAIN_SCHEMES = [*SCHEMES[:2], *(pytest.param(s, marks=pytest.mark.long) for s in SCHEMES[2:])]
EULER_FIRST = [SCHEMES[0], *(pytest.param(s, marks=pytest.mark.long) for s in SCHEMES[1:])]


def name_of(value):
    return type(value).__name__


def assert_mean(samples, expected, bias=0.0):
    """The mean over the first axis is within 4.5 standard errors, plus a known bias."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    gap = np.abs(samples.mean(axis=0) - expected)
    assert np.all(gap <= 4.5 * error + bias), f"{samples.mean(axis=0)} ± {error} is not {expected}"


def assert_close(found, expected, gap):
    assert np.shape(found) == np.shape(expected)
    gaps = np.abs(np.subtract(found, expected))
    assert np.all(gaps <= gap), f"They are up to {gaps.max()} apart."


def moments(t, mu):
    return mu.mean(), mu.var()


def small_run(model=None, x0=None, **options):
    options = {"n": 50, "t1": 1, "dt": 2**-4, "key": KEY} | options
    with measuring_step_error():  # The spread is 14% too large, and that is not under test.
        return mv.solve(model or mv.models.Example1(), x0 or mv.Normal(), **options)


def quick_jit(f):
    """`jit` without LLVM's optimiser, for a large program that is run briefly on a few numbers."""
    return jax.jit(f, compiler_options={"xla_backend_optimization_level": 0})


def in_native_code(f, *arrays):
    """`f(*arrays)` as one tile. It raises `Unsupported` sooner than let XLA serve."""
    whole = partial(jax.tree.map, lambda _: WHOLE)
    return jax.jit(lambda given: in_tiles(lambda a: f(*a), given, whole, 1, 1, 1.0))(arrays)


def python(code, **options):
    """Run code in a new interpreter and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


class Levy(mv.Model):
    """Only noise. Every scheme is exact for it, so it shows the path itself."""

    sigma: float = 1.0
    rate: float = 3.0
    mark_mean: float = 0.0
    mark_scale: float = 1.0

    def diffusion(self, t, x, mu):
        return self.sigma

    def levy_measure(self):
        marks = mv.Normal(self.mark_mean, self.mark_scale)
        return mv.CompoundPoisson(self.rate, marks, compensated=False)

    def jump(self, t, x, mu, z):
        return z


class Hard(mv.Model):
    """Linear, so its moments solve ODEs, but with every feature that can cost a scheme order.

    dx = (A x + b(t) E x) dt + G1 x dB1 + (G2 x + c E x) dB2 + ∫ z J x Ñ, with z off centre.
    """

    A = np.array([[-1.0, 0.5], [-0.3, -0.8]])
    G1 = np.array([[0.0, 0.6], [0.0, 0.0]])
    G2 = np.array([[0.0, 0.0], [0.6, 0.2]])
    J = np.array([[0.5, 0.3], [-0.4, 0.2]])

    def local_drift(self, t, x):
        return self.A @ x

    def mean_field_drift(self, t, x, mu):
        return 2 * jnp.cos(t) * mu.mean()

    def diffusion(self, t, x, mu):
        return jnp.stack([self.G1 @ x, self.G2 @ x + 0.5 * mu.mean()], axis=1)

    def levy_measure(self):
        return mv.CompoundPoisson(3.0, mv.Uniform(0.0, 0.8))

    def jump(self, t, x, mu, z):
        return z * (self.J @ x)


def model_of(**members):
    """A model called U, with these methods and attributes."""
    return type("U", (mv.Model,), members)()


def jumping(gamma, measure=None, **members):
    """Only jumps, of the size gamma(x, z). By default they come at rate 5, with normal marks."""
    measure = measure or mv.CompoundPoisson(5.0, mv.Normal())
    return model_of(
        levy_measure=lambda self: measure, jump=lambda self, t, x, mu, z: gamma(x, z), **members
    )


def only_finding(cause, solve, *args, **options):
    """The result of a call that must warn of this cause and of no other, and that finding."""
    with pytest.warns(mv.AccuracyWarning):
        sol = solve(*args, **options)
    assert [finding.cause for finding in sol.findings] == [cause]
    return sol, sol.findings[0]
