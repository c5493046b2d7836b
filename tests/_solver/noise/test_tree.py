"""The noise of adaptive steps: one path at every tolerance, with the right law."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, Levy, assert_close, assert_mean, jumping, model_of

import mvjax as mv
from mvjax._solver.noise import Counter

pytestmark = pytest.mark.unchecked
long = pytest.mark.long
WORDS = st.integers(0, 2**64 - 1)


def value(counter):
    return (int(counter.high) << 32) + int(counter.low)


@given(a=WORDS, b=WORDS, bits=st.integers(0, 63))
def test_a_counter_computes_as_python_does(a, b, bits):
    first, second = Counter.of(a), Counter.of(b)
    assert value(first.shifted_left(bits)) == (a << bits) % 2**64
    assert value(first.shifted_right(bits)) == a >> bits
    assert value(first.minus(second)) == (a - b) % 2**64
    assert first.is_below(second) == (a < b)
    assert first.shifted_left(bits).trailing_zeros(6) == math.log2(math.gcd(a << bits, 64))


def run(model, steps, n=4000, t1=2.0, **options):
    """The models here have no error, so `max_dt` alone sets the step."""
    dt = mv.Adaptive(rtol=1e6, max_dt=(t1 - options.get("t0", 0)) / steps)
    options = {"key": KEY, "n": n, "scheme": mv.Euler()} | options
    return mv.solve(model, options.pop("x0", mv.PointMass(0.0)), t1=t1, dt=dt, **options)


TIMES = [0.0, 0.3, 0.5, 1.0, 1.77, 2.0]


@pytest.mark.parametrize("rate", [0.01, 3.0, 200.0])
def test_all_steps_follow_one_path(rate):
    coarse, *finer = (run(Levy(rate=rate), k, n=5000, save_at=TIMES) for k in (4, 32, 2048))
    assert [int(sol.steps) for sol in finer] == [32, 2048]
    for sol in finer:
        # A save inside a step is on the path down to 2^-12 of that step.
        assert_close(sol.xs, coarse.xs, 0.06)
        assert_close(sol.final, coarse.final, 2e-3)


@pytest.mark.parametrize("steps", [4, 256])
def test_increments_are_independent_and_have_their_law(steps):
    xs = np.asarray(run(Levy(mark_mean=0.5), steps, n=5000, save_at=TIMES).xs)
    gaps = np.diff(TIMES)
    moves = np.diff(xs, axis=0).T - 3 * 0.5 * gaps
    assert_mean(moves, 0)
    assert_mean(moves[:, :, None] * moves[:, None], np.diag((1 + 3 * 1.25) * gaps))


def test_a_particle_has_the_same_noise_whatever_n_and_the_saves_are():
    whole = run(Levy(), 64, n=5000, save_at=TIMES).final
    assert_close(run(Levy(), 64, n=7).final, whole[:7], 1e-5)


def test_a_run_that_continues_has_noise_of_its_own():
    first = run(Levy(), 8, n=5000)
    second = run(Levy(), 8, n=None, x0=first, t1=4.0, t0=2.0)
    assert_mean(first.final * (second.final - first.final), 0)
    assert_mean(second.final**2, 16)


@long
def test_common_noise_and_shocks_follow_one_path_too():
    measure = mv.CompoundPoisson(4.0, mv.Normal(), common=True)
    model = jumping(lambda x, z: z, measure, common_diffusion=lambda self, t, x, mu: 1.0)
    coarse, fine = (run(model, k, n=2, replicas=2000).final for k in (4, 128))
    assert_close(fine, coarse, 1e-4)
    assert (fine[:, 0] == fine[:, 1]).all()
    assert_mean(fine[:, 0] ** 2, 2 * (1 + 4))


@long
def test_stable_increments_have_their_law_and_one_path_down_to_their_cells():
    model = jumping(lambda x, z: z, mv.Stable(1.5))
    coarse, fine, finest = (run(model, k, n=2000, t1=1.0).final for k in (4, 1024, 4096))
    assert_close(fine, coarse, 1e-3 + 1e-4 * np.abs(coarse))
    for x in fine, finest:
        assert_mean(np.cos(x), np.exp(-1))


@long
def test_a_jump_adapted_step_meets_the_same_path_at_its_jumps():
    """A jump copies B, so that the second coordinate sums B over the jump times."""
    model = model_of(
        diffusion=lambda self, t, x, mu: jnp.array([1.0, 0.0]),
        levy_measure=lambda self: mv.CompoundPoisson(1.0, mv.PointMass(1.0), compensated=False),
        jump=lambda self, t, x, mu, z: jnp.array([0.0, x[0]]),
    )
    options = {"x0": mv.PointMass(jnp.zeros(2)), "scheme": mv.TamedMilstein(), "n": 2000}
    coarse, fine = (run(model, k, **options).final for k in (4, 256))
    assert np.abs(fine - coarse).max() < 0.06
    assert_mean(fine[:, 1] ** 2, 2 + 8 / 3)
