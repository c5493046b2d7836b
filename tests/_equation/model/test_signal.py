"""Signals, beside sums and interpolation in NumPy's float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, SCHEMES, coarse, model_of, name_of, only_finding

import mvjax as mv

ROWS = np.random.default_rng(0).integers(1, 10, 1000).astype(float)
START = np.zeros(2, "float32")


class Driven(mv.Model):
    drive: mv.Signal

    def mean_field_drift(self, t, x, mu):
        return self.drive(t)


class Noisy(Driven):
    def diffusion(self, t, x, mu):
        return 0.1


def forced(f):
    return model_of(mean_field_drift=lambda self, t, x, mu: f(t))


def rows_read(model, t0, dt, steps=1000, **options):
    ts = t0 + dt * np.arange(steps + 1)
    sol = mv.solve(model, START, t0=t0, t1=ts[-1], dt=dt, save_at=ts, key=KEY, **options)
    return np.round(np.diff(np.asarray(sol.xs[:, 0], float)) / dt)


@pytest.mark.parametrize(
    ("t0", "dt"), [(0, 0.01), (-5, 0.01), (1e4, 1e-3), (-1e6, 0.1), (1.7e9, 0.1), (3e-7, 1e-9)]
)
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_each_step_reads_its_own_row(t0, dt, backend):
    with mv.use_backend(backend):
        found = rows_read(Driven(mv.Signal(t0 + dt * np.arange(1000), ROWS)), t0, dt)
    assert_array_equal(found, ROWS)


@pytest.mark.parametrize("scheme", SCHEMES[1:], ids=name_of)
def test_so_do_its_stages(scheme):
    for t0 in 1e3, 1e4:
        model = Driven(mv.Signal(t0 + 1e-3 * np.arange(1001), ROWS))
        assert_array_equal(rows_read(model, t0, 1e-3, scheme=scheme), ROWS)


def test_float32_times_a_global_signal_and_a_jitted_helper():
    drive = mv.Signal(jnp.arange(1000) * 0.01, ROWS)
    helper = jax.jit(lambda t: drive(t))  # noqa: PLW0108
    helper(0.5)
    assert_array_equal(rows_read(forced(helper), 0, 0.01), ROWS)
    assert_array_equal(rows_read(forced(lambda t: drive(t + 0.03)), 0, 0.01, 900), ROWS[3:903])


@settings(max_examples=15)
@given(
    st.lists(st.floats(1e-4, 10), min_size=1, max_size=30),
    st.sampled_from([-50.0, 0.0, 3.0]),
    st.sampled_from(["hold", "linear"]),
)
def test_uneven_times_and_vector_values(gaps, t0, between):
    ts = t0 + np.cumsum([0, *gaps])
    values = np.stack([np.cos(np.arange(len(ts))), np.arange(len(ts))], axis=1)
    middles = (ts[1:] + ts[:-1]) / 2
    inside = values[:-1] if between == "hold" else (values[1:] + values[:-1]) / 2
    signal = mv.Signal(ts, values, between)
    assert_allclose(signal(np.append(ts, middles)), np.vstack([values, inside]), atol=1e-5)
    traced = jax.jit(mv.Signal.__call__)(signal, np.append(ts, middles))
    assert_allclose(traced, np.vstack([values, inside]), atol=1e-5 / min(*gaps, 1))


def test_derivatives_in_the_values_and_in_the_time():
    ts = np.array([0, 0.25, 1.0])

    def end(values):
        return mv.solve(Driven(mv.Signal(ts, values)), START, t1=1, dt=0.05, key=KEY).final[0]

    assert_allclose(jax.jit(jax.grad(end))(jnp.ones(3)), [0.25, 0.75, 0], atol=1e-6)
    assert_allclose(jax.grad(mv.Signal(ts, [0, 1, 4], "linear"))(0.5), 4, rtol=1e-6)


def test_asking_outside_is_an_error():
    drive, run = mv.Signal([0, 0.5, 1], [1.0, 2.0, 3.0]), {"dt": 2**-4, "key": KEY}
    with pytest.raises(ValueError, match=r"3 times from 0 to 1 was read at t=1\.01"):
        drive(1.01)
    with pytest.raises(Exception, match="outside them"):
        jax.block_until_ready(jax.jit(mv.Signal.__call__)(drive, -0.1))
    with pytest.raises(ValueError, match=r"The run reads a Signal from t=0 to 1\.9375"):
        jax.jit(lambda model: mv.solve(model, START, t1=2, **run))(Driven(drive))
    with pytest.raises(ValueError, match=r"to 1\.0625"):
        mv.solve(Driven(drive), START, t1=1.0625, scheme=mv.TamedWeak2(), **run)
    with pytest.raises(ValueError, match="outside its times"):
        mv.solve(forced(lambda t: 1.0 * (drive(t - 0.25) > 0)), START, t1=1, **run)
    with pytest.raises(ValueError, match="observe reads"):
        mv.solve(mv.Model(), START, t1=2, observe=lambda t, mu: drive(t), **run)
    with pytest.raises(ValueError, match="The run reads"):
        mv.solve(
            mv.Model(),
            START,
            t1=2,
            functionals={"c": mv.Integral(lambda t, x, mu: drive(t))},
            **run,
        )
    with pytest.raises(ValueError, match="The run reads"):
        mv.expectation(Driven(drive), mv.Normal(), t1=2, key=KEY)
    with pytest.raises(ValueError, match="The fit reads"):
        mv.fit(Driven(drive), mv.Snapshots([0, 2], np.eye(2, 9)), params=["drive"], key=KEY)


@pytest.mark.parametrize(
    ("ts", "values", "message"),
    [
        ([0, 1, 1], [1, 2, 3], "must increase"),
        (np.float32(1e4) + np.arange(5, dtype="float32") / 500, np.ones(5), "float64"),
        ([0, 1], [1, 2, 3], "one row"),
        ([0, 1], [1, np.nan], "not finite"),
        ([0], [1], "two or more"),
    ],
)
def test_bad_data_are_named(ts, values, message):
    with pytest.raises(ValueError, match=message):
        mv.Signal(ts, values)


UNEVEN = np.append(0.3, 0.3 + np.sort(np.random.default_rng(1).uniform(0, 1, 50)))
UNEVEN[20] = UNEVEN[19] + 1e-5  # A spike, which a scan of the span would only just see.
HEIGHTS = np.where(np.arange(50) == 19, 1e4, ROWS[:50] - 5)


@pytest.mark.parametrize("traced", [False, True])
def test_adaptive_steps_end_at_the_breaks(traced):
    ts, areas = (
        np.array([0.41, UNEVEN[30], UNEVEN[-1]]),
        np.append(0, np.cumsum(HEIGHTS * np.diff(UNEVEN))),
    )

    def run(save_at):
        options = {"t0": 0.3, "t1": UNEVEN[-1], "dt": mv.Adaptive(), "key": KEY}
        return mv.solve(Driven(mv.Signal(UNEVEN, HEIGHTS)), START, save_at=save_at, **options)

    sol = (jax.jit(run) if traced else run)(ts)
    assert_allclose(sol.xs[:, 0], np.interp(ts, UNEVEN, areas), atol=5e-6)
    assert sol.steps <= 4 * 64


def test_adaptive_noise_has_its_variance_across_uneven_breaks():
    level = mv.Signal([0, 0.1, 0.15, 1], [1.0, 3.0, 0.5])
    model = model_of(diffusion=lambda self, t, x, mu: level(t))
    sol = mv.solve(model, np.zeros(100_000), t1=1, dt=mv.Adaptive(max_dt=0.1), key=KEY)
    assert_allclose(sol.final.var(), 0.1 + 0.45 + 0.2125, rtol=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("ts", "values"), [(UNEVEN, HEIGHTS), (1e3 + np.arange(1001) / 1e3, ROWS - 5)]
)
def test_expectation_ends_its_steps_at_the_breaks(ts, values):
    options = {"t0": ts[0], "t1": ts[-1], "key": KEY, "atol": 1e-3}
    found = mv.expectation(Noisy(mv.Signal(ts, values)), mv.PointMass(), **options)
    assert_allclose(found.value["mean"], values @ np.diff(ts), atol=1e-3)
    assert found.error_parts["step"]["mean"] < 1e-4


@pytest.mark.long
def test_the_values_can_be_fitted():
    ts, truth = np.linspace(0, 2, 21), np.array([1.0, -2.0])
    sol = mv.solve(
        Noisy(mv.Signal([0, 1, 2], truth)), np.zeros(100), t1=2, dt=0.1, save_at=ts, key=KEY
    )
    guess = Noisy(mv.Signal([0, 1, 2], np.zeros(2)))
    result = mv.fit(guess, mv.Tracks(ts, sol.xs.T), params=["drive"], key=KEY)
    assert_allclose(result.model.drive.values, truth, atol=0.04)


@coarse
def test_a_checkpoint_knows_the_times(tmp_path):
    options = {"dt": 2**-4, "key": KEY, "checkpoint": mv.Checkpoint(tmp_path), "save_at": [0.25]}
    mv.solve(Driven(mv.Signal([0, 0.3, 1], [1.0, 2.0])), START, t1=0.5, **options)
    with pytest.raises(ValueError, match="Signal's times"):
        mv.solve(Driven(mv.Signal([0, 0.31, 1], [1.0, 2.0])), START, t1=1, **options)


TABLE, TIMES = jnp.asarray(ROWS), jnp.arange(1000) * 0.01


@pytest.mark.parametrize(
    "row",
    [
        lambda t: (t / 0.01).astype(int),
        lambda t: (t // 0.1).astype(int),
        lambda t: jnp.searchsorted(TIMES, t, side="right") - 1,
    ],
)
def test_an_index_within_rounding_of_a_whole_number_warns(row):
    model = forced(lambda t: TABLE[row(t)])
    _, finding = only_finding("table", mv.solve, model, START, t1=9, dt=0.01, key=KEY)
    assert "mv.Signal" in finding.message


@pytest.mark.parametrize(
    ("f", "dt"),
    [
        (lambda t: TABLE[jnp.round(t / 0.01).astype(int)], 0.01),
        (lambda t: TABLE[(t * 64).astype(int)], 2**-6),
        (lambda t: jnp.interp(t, TIMES, TABLE) + (t > 0.3), 0.01),
        (lambda t: TABLE[(t / np.pi * 10).astype(int)], 0.01),
    ],
)
def test_a_sound_index_does_not(f, dt):
    assert not mv.solve(forced(f), START, t1=9, dt=dt, key=KEY).findings
