"""`solve` against values known by other means."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, Levy, assert_mean, coarse, moments

import mvjax as mv
from mvjax.models import Example3


@coarse
def test_a_million_float32_steps_keep_time():
    class Clock(mv.Model):
        def local_drift(self, t, x):
            return (t - x) * 1000  # One step sets x to the step's left time.

    sol = mv.solve(Clock(), [0], t1=1000, dt=1e-3, save_at=[1, 500, 1000], key=KEY)
    assert_allclose(sol.xs[:, 0], np.array([1, 500, 1000]) - 1e-3, rtol=2e-7)
    assert sol.ts[-1] == 1000


def test_matrix_noise_and_vector_marks():
    g = np.arange(12.0).reshape(2, 6) / 10

    class Wide(mv.Model):
        def diffusion(self, t, x, mu):
            return g

        def levy_measure(self):
            return mv.CompoundPoisson(2.0, mv.Uniform([0, -1, 0], [1, 1, 2]))

        def jump(self, t, x, mu, z):
            return jnp.array([z[0] * z[2], z[1]])

    x = np.asarray(mv.solve(Wide(), np.zeros((100_000, 2)), t1=1, dt=0.5, key=KEY).final)
    assert_mean(x, 0)
    assert_mean(x[:, :, None] * x[:, None, :], g @ g.T + 2 * np.diag([4 / 9, 1 / 3]))


def test_a_users_own_law_serves_as_start_and_as_marks():
    class Squared(mv.Law):
        def sample(self, key):
            return jax.random.normal(key) ** 2

    class ParticleParams(Levy):
        def levy_measure(self):
            return mv.CompoundPoisson(2.0, Squared())

    class Compensated(ParticleParams):
        def compensator(self, t, x, mu):
            return 2.0

    options = {"n": 50_000, "t1": 1, "dt": 0.5, "key": KEY}
    with pytest.raises(ValueError, match=r"no quadrature.*compensator"):
        mv.solve(ParticleParams(), Squared(), **options)
    x = mv.solve(Compensated(), Squared(), **options).final
    assert_mean(x, 1)
    assert_mean((x - 1) ** 2, 2 + 1 + 2 * 3)


@coarse
def test_shapes_and_dtypes(x64):
    options = {"t1": 0.5, "dt": 0.25, "key": KEY, "save_at": [0, 0.25, 0.5], "replicas": 3}
    sol = mv.solve(Example3(), [[1, 2], [3, 4], [0, 0], [1, 1]], **options)
    assert (sol.xs.shape, sol.final.shape, sol.final.dtype) == ((3, 3, 4, 2), (3, 4, 2), "float64")
    assert_array_equal(sol.xs[:, 0, 1], [[3, 4]] * 3)
    seen = mv.solve(
        Example3(), np.ones((4, 2), "float32"), observe=lambda t, mu: {"t": t}, **options
    )
    assert (seen.xs, seen.final.dtype) == (None, "float32")
    assert_array_equal(seen.observed["t"], [[0, 0.25, 0.5]] * 3)


def test_new_keys_parameters_and_times_do_not_trace_again():
    traces = []

    class Counting(mv.Model):
        a: float

        def local_drift(self, t, x):
            traces.append(t)
            return self.a

    mv.solve(Counting(1.0), [0.0], t1=1, dt=0.5, key=KEY)
    before = len(traces)
    sol = mv.solve(Counting(2), [0.0], t1=3, dt=0.25, key=jax.random.key(1))
    assert (len(traces), sol.final[0]) == (before, 6)


def test_vmap_over_keys_and_rates():
    def final(rate, key):
        return mv.solve(Levy(rate=rate), np.zeros(500), t1=1, dt=1, key=key).final

    rates, keys = jnp.array([0.0, 1.0, 30.0]), jax.random.split(KEY, 3)
    one_by_one = [final(float(rate), key) for rate, key in zip(rates, keys, strict=True)]
    assert_allclose(jax.vmap(final)(rates, keys), one_by_one, atol=1e-4)


def test_memory_does_not_grow_with_the_steps():
    def bytes_for(t1):
        run = jax.jit(lambda x: mv.solve(mv.models.Kuramoto(), x, t1=t1, dt=1, key=KEY).final)
        return run.lower(np.zeros(10_000, "float32")).compile().memory_analysis().temp_size_in_bytes

    assert bytes_for(10**6) <= bytes_for(10) + 1000


def test_the_progress_bar_goes_to_standard_error(capsys):
    mv.solve(Levy(), np.zeros(500), t1=5, dt=1, key=KEY, progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "100%" in printed.err) == ("", True)


@pytest.mark.long
def test_threads_that_solve_at_once_get_what_one_gets():
    def variance(seed):
        options = {"n": 8, "t1": 1, "dt": 0.5, "save_at": [0.5, 1], "observe": moments}
        return mv.solve(Levy(), mv.Normal(), key=jax.random.key(seed), **options).observed[1]

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(variance, range(200)))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(together, [variance(seed) for seed in range(200)])
