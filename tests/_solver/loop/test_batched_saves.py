"""Saves inside the compiled loop, against the same saves made one by one."""

import contextlib

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, Levy, moments

import mvjax as mv
from mvjax._solver.loop import batched_saves, host_loop
from mvjax._solver.loop.callbacks import Checkpointer

pytestmark = pytest.mark.unchecked

DT = 2**-6
EVERY_STEP = DT * np.arange(65)


def run(model=None, **options):
    options = {"n": 300, "t1": 1, "dt": DT, "key": KEY, "save_at": EVERY_STEP} | options
    return mv.solve(model or mv.models.Example1(), mv.Normal(), **options)


def one_by_one(*arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batched_saves, "FEWEST_POINTS", np.inf)
        return run(*arguments, **options)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(batched_saves, "_MOST_POINTS", 7)
    monkeypatch.setattr(host_loop, "CHUNK_SECONDS", 0)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, seconds, **details):
        seen.extend([details] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.cpu_only
def test_batching_the_saves_changes_no_bit_of_the_path():
    sol = run()
    assert_array_equal(sol.xs, one_by_one().xs)
    assert_array_equal(sol.final, run(save_at=None).final)


@pytest.mark.long
def test_observations_of_replicas_are_those_of_the_particles(small_batches):
    xs = np.asarray(one_by_one(replicas=3).xs)
    sol = run(replicas=3, observe=lambda t, mu: {"t": t, "var": mu.var(), "up": mu.mean() > 0})
    assert_allclose(sol.observed["var"], xs.var(axis=2), rtol=1e-5)
    assert_array_equal(sol.observed["t"], np.tile(EVERY_STEP, (3, 1)))
    assert_array_equal(sol.observed["up"], xs.mean(axis=2) > 0, strict=True)


@given(st.lists(st.integers(-100, 300), min_size=40, max_size=60).map(sorted))
@pytest.mark.long
def test_any_times_on_or_off_the_grid(ticks):
    t0, *times, t1 = np.array([-101, *ticks]) * DT / 4
    options = {"t0": t0, "t1": t1, "save_at": times, "noise_dt": DT / 2}
    found, true = run(Levy(), **options), one_by_one(Levy(), **options)
    assert_allclose([*found.xs, found.final], [*true.xs, true.final], atol=2e-5)


@pytest.mark.long
def test_steps_past_32_bits():
    options = {"t0": 2**32 - 20, "t1": 2**32 + 20, "dt": 1, "save_at": 2**32 + np.arange(-20, 20)}
    assert_array_equal(run(Levy(), **options).xs, one_by_one(Levy(), **options).xs)


@pytest.mark.long
def test_a_long_gap_still_has_pauses(small_batches):
    class Spy(Checkpointer):
        @contextlib.contextmanager
        def _callback(self, request, run):
            yield lambda: steps.append(run.loop.time.step)

    steps, options = [], {"t1": 400, "save_at": [*EVERY_STEP, 399], "observe": moments}
    found = run(checkpoint=Spy(), **options)
    assert any(64 < step < 399 * 64 for step in steps)
    assert_allclose(found.observed, one_by_one(**options).observed, rtol=1e-5, atol=1e-7)


@pytest.mark.long
def test_an_observer_is_called_at_the_save_times_alone(small_batches):
    def observe(t, mu):
        jax.debug.callback(lambda t: seen.append(float(t)), t)
        return t

    seen = []
    run(Levy(rate=0), t1=200, observe=observe)
    jax.effects_barrier()
    assert seen == EVERY_STEP.tolist()


@pytest.mark.long
def test_a_checkpoint_resumes_batched_saves(tmp_path, small_batches):
    options = {"observe": moments, "checkpoint": mv.Checkpoint(tmp_path)}
    run(t1=0.75, save_at=EVERY_STEP[:49], **options)
    assert_array_equal(run(**options).observed, run(observe=moments).observed)


@pytest.mark.cpu_only
def test_other_times_and_the_same_lambda_again_compile_nothing():
    def scaled(factor, saves):
        return run(save_at=EVERY_STEP[:saves], observe=lambda t, mu: factor * mu.var()).observed

    first = np.asarray(scaled(1.0, 50))
    with compilations() as seen:
        again = np.asarray(scaled(1.0, 40))
    assert not seen
    assert_array_equal(again, first[:40])
    assert_allclose(scaled(2.0, 40), 2 * again, rtol=1e-6)


def test_a_shared_lambda_is_traced_as_it_stands_today():
    def observer():
        factor = [1.0]
        return factor, lambda t, mu: factor[0] * t

    (factor, first), (_, second) = observer(), observer()
    run(Levy(), save_at=None, observe=first)
    factor[0] = 5.0
    assert run(save_at=None, observe=second).observed[0] == 1
