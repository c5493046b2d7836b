"""The six promises of docs/noise.md. The fourth is in tests/_engine/test_devices.py.

tests/_solver/loop/test_gpu_blocks.py holds a GPU's program to them.
"""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import KEY, SCHEMES, Levy, assert_mean, name_of

import mvjax as mv

pytestmark = [pytest.mark.optimised, pytest.mark.unchecked]

every_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
N = 5000


def run(model=None, x0=None, **options):
    x0 = mv.Normal() if x0 is None else x0
    options = {"n": N, "t1": 1.0, "dt": 0.25, "noise_dt": 0.125, "key": KEY} | options
    return mv.solve(model or Levy(), x0, **options)


def test_a_particle_gets_the_same_noise_whatever_n_is():
    assert_allclose(run(n=9000).final[:N], run().final, atol=1e-5)


@every_scheme
@pytest.mark.long
def test_runs_with_one_noise_dt_see_one_path(scheme):
    times = [0.1, 0.3, 0.5, 0.9, 1.0]
    assert_allclose(run(dt=0.5, scheme=scheme, save_at=times).xs, run(save_at=times).xs, atol=2e-5)


@every_scheme
def test_continuing_equals_one_longer_run(scheme):
    options = {"scheme": scheme, "dt": 2**-5, "noise_dt": None, "model": mv.models.Example1()}
    whole, half = run(**options), run(t1=0.5, **options)
    assert_array_equal(run(x0=half, **options).final, whole.final)
    assert_array_equal(run(x0=half.final, t0=0.5, **options).final, whole.final)


@pytest.mark.cpu_only
@given(st.lists(st.floats(0, 1), min_size=1, max_size=4).map(sorted))
def test_save_at_does_not_change_the_path(times):
    options = {"dt": 2**-5, "noise_dt": None, "model": mv.models.Example1()}
    assert_array_equal(run(save_at=times, **options).final, run(**options).final)


@given(st.floats(0.01, 0.99))
def test_a_start_or_an_end_off_the_grid_lies_on_the_same_path(t):
    part = run(t1=t)
    assert_array_equal(part.final, run(save_at=[t]).xs[0])
    assert_allclose(run(x0=part).final, run().final, atol=2e-5)


def test_times_inside_one_step_have_the_law_of_the_process():
    times = np.array([0.0, 0.013, 0.05, 0.1, 0.125])
    moves = np.diff(run(Levy(rate=0), save_at=times).xs, axis=0).T / np.sqrt(np.diff(times))
    assert_mean(moves[:, :, None] * moves[:, None, :], np.eye(4))
    counts = np.diff(run(Levy(0, 40, 1, 0), save_at=times).xs, axis=0).T
    assert_mean(counts, 40 * np.diff(times))


@every_scheme
def test_no_jump_is_dropped_at_dozens_a_step(scheme):
    counts = run(Levy(0, 200, 1, 0), mv.PointMass(0.0), t1=0.25, scheme=scheme).final
    assert_mean(counts, 50)
    assert_mean((counts - 50) ** 2, 50)
    assert counts.min() > 15
    assert_mean((counts[4096:] - 50) * (counts[: N - 4096] - 50), 0)  # One block and the next.


def test_counts_are_poisson():
    totals = run(Levy(0, 2, 1, 0), mv.PointMass(0.0), t1=30, save_at=range(31)).xs
    counts = np.rint(np.diff(totals, axis=0)).ravel()
    assert_mean(counts[:, None] == np.arange(7), stats.poisson.pmf(np.arange(7), 2))


def test_the_traced_run_is_the_eager_one():
    times = [0.05, 0.11, 0.5, 0.93]
    eager = run(t0=0.03, t1=0.97, save_at=times)
    traced = jax.jit(lambda key, ts: run(t0=0.03, t1=0.97, save_at=ts, key=key))(KEY, times)
    assert_allclose(traced.final, eager.final, atol=1e-4)
    # Rounding the times to float32 moves a Brownian path by their square root.
    assert np.quantile(np.abs(traced.xs - eager.xs), 0.999) < 1e-3


def test_replicas_are_independent_and_batches_change_nothing():
    together, batched = run(replicas=5).final, run(replicas=5, replica_batch=2).final
    assert_allclose(together, batched, atol=1e-5)
    assert_allclose(together[0], run().final, atol=1e-5)
    assert np.abs(np.corrcoef(together) - np.eye(5)).max() < 4.5 / np.sqrt(N)
    starts = run(replicas=5, save_at=[0]).xs[:, 0]
    assert not np.any(starts[0] == starts[1])
