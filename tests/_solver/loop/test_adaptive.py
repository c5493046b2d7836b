"""Steps that choose themselves, against known laws and against the same path at other settings."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import Linear
from hypothesis import given
from hypothesis import strategies as st
from support import (
    KEY,
    SCHEMES,
    assert_close,
    assert_mean,
    model_of,
    moments,
    name_of,
    only_finding,
)

import mvjax as mv
from benchmarks.known_laws import KNOWN
from mvjax._compiler.runtime.platforms import as_accelerator
from mvjax._solver.frontend import step_lengths
from mvjax._solver.loop.adaptive import StepLog

long = pytest.mark.long
LOOSE = mv.Adaptive(rtol=0.01)


class Cubic(mv.Model):
    """dx = (E x / 2 - x³) dt + dB and jumps, with x in a `unit` and t in a `clock`."""

    unit: float = 1.0
    clock: float = 1.0
    growth = 2

    def local_drift(self, t, x):
        return -x * (x / self.unit) ** 2 / self.clock

    def mean_field_drift(self, t, x, mu):
        return mu.mean() / 2 / self.clock

    def diffusion(self, t, x, mu):
        return self.unit / jnp.sqrt(self.clock)

    def levy_measure(self):
        return mv.CompoundPoisson(2 / self.clock, mv.Normal(0.0, 0.3 * self.unit))

    def jump(self, t, x, mu, z):
        return z


def run(model=None, x0=None, **options):
    model, x0 = model or Cubic(), mv.Normal(30.0, 1.0) if x0 is None else x0
    return mv.solve(model, x0, **{"n": 300, "t1": 2.0, "dt": LOOSE, "key": KEY} | options)


def known(name, rtol, n=20_000):
    case = KNOWN[name]
    sol = run(case.model, case.start, n=n, t1=case.t1, dt=mv.Adaptive(rtol), scheme=case.scheme)
    return np.array(case.errors(sol.final))


QUICK = ["a pulse of 1/5000 of the run", "a martingale with multiplicative noise"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else long) for name in KNOWN]
)
def test_the_error_is_within_three_times_the_tolerance(name):
    tight = known(name, 1e-3)
    assert np.abs(tight).max() < 3e-3 + 4.5 / 20_000**0.5
    # On one path, the sampling error cancels.
    for rtol in 0.03, 0.01:
        assert np.abs(known(name, rtol) - tight).max() < 3 * rtol


@long
def test_the_error_falls_in_proportion_to_the_tolerance():
    errors = [known("exponential growth", rtol, n=2000)[0] for rtol in (0.04, 0.01, 0.0025, 1e-4)]
    ratios = (np.array(errors[:-1]) - errors[-1]) / np.array([0.04, 0.01, 0.0025])
    assert (ratios < -0.5).all()
    assert ratios.min() / ratios.max() < 1.6


@long
def test_the_choice_of_steps_does_not_bias_a_martingale():
    """With one particle, a step that looked at its own increment would move the mean."""
    model = model_of(diffusion=lambda self, t, x, mu: 0.5 * x)
    options = {"n": 1, "replicas": 20_000, "t1": 1.0, "scheme": mv.Euler()}
    sol = run(model, mv.PointMass(1.0), dt=mv.Adaptive(0.1), **options)
    assert len(np.unique(sol.steps)) > 10
    assert_mean(sol.final, 1)
    assert_mean(np.log(sol.final), -0.125, bias=0.003)


@given(unit=st.sampled_from([1e-6, 3.0, 1e7]), clock=st.sampled_from([1e-9, 7.0, 1e8]))
def test_units_change_neither_the_steps_nor_the_answer(unit, clock):
    plain = run()
    scaled = run(Cubic(unit, clock), mv.Normal(30 * unit, unit), t1=2 * clock)
    assert scaled.steps == plain.steps
    assert_close(scaled.final / unit, plain.final, 1e-3)


def test_a_far_start_gets_short_steps_and_then_long_ones():
    sol = run(x0=mv.Normal(1e4, 1.0))
    ((ts, lengths),) = step_lengths(sol)
    assert sol.settings.scheme == "TamedWeak2"
    assert lengths[0] < 1e-8 < 0.01 < lengths[-1]
    assert (np.diff(ts) / lengths).sum() == pytest.approx(int(sol.steps))
    assert sol.steps < 400
    assert len(mv.plots.steps(sol).patches) == 1


def test_a_law_at_rest_takes_many_steps_on_one_pilot():
    sol = run(x0=mv.Normal(0.0, 0.8), t1=200.0, dt=mv.Adaptive(rtol=0.05))
    ((_, windows),) = step_lengths(sol)
    assert sol.steps > 24 * len(windows)


def test_no_window_reaches_beyond_the_span():
    sol = run(model_of(diffusion=lambda self, t, x, mu: 1.0))  # Any step is exact.
    assert sol.steps == 4


def test_a_fixed_step_is_counted_and_drawn_too():
    sol = mv.solve(Linear(), [0.0], t1=1, dt=0.3, key=KEY)
    assert sol.steps == 4
    assert mv.plots.steps(sol).patches[0].get_data().values == pytest.approx([0.3])


def test_max_dt_and_atol_bound_the_step_from_both_sides():
    assert step_lengths(run(dt=mv.Adaptive(0.01, max_dt=0.003)))[0][1].max() == 2**-9
    assert run(dt=mv.Adaptive(0, atol=0.1)).steps < run(dt=mv.Adaptive(0, atol=1e-3)).steps / 4


@pytest.mark.parametrize("count", [3, pytest.param(200, marks=long)])
def test_saves_leave_the_path_alone_and_are_as_accurate(count):
    model, ts = model_of(local_drift=lambda self, t, x: -(x**3)), np.geomspace(1e-13, 2, count)
    sol = run(model, [1e6], n=None, dt=mv.Adaptive(1e-3), save_at=ts)
    assert sol.xs[:, 0] == pytest.approx((1e-12 + 2 * ts) ** -0.5, rel=3e-3)
    assert sol.final == run(model, [1e6], n=None, dt=mv.Adaptive(1e-3)).final


@long
@pytest.mark.parametrize("scheme", [*SCHEMES, mv.Euler()], ids=name_of)
def test_every_scheme_finds_one_law_on_one_path(scheme):
    options = {"x0": mv.Normal(1.0, 0.5)}
    found, right = run(scheme=scheme, **options), run(dt=mv.Adaptive(1e-4), **options)
    assert np.abs(found.final - right.final).mean() < 0.02


@long
def test_both_back_ends_and_a_mesh_agree():
    native = run(n=5001, save_at=[0.3, 2], observe=moments)
    with mv.use_backend("xla"):
        others = [
            run(n=5001, save_at=[0.3, 2], observe=moments, mesh=m)
            for m in (None, mv.device_mesh(3))
        ]
    for sol in others:
        assert sol.steps == native.steps
        assert_close(sol.final, native.final, 1e-3)
        assert_close(np.array(sol.observed), np.array(native.observed), 1e-4)


@long
def test_a_gpus_program_agrees_and_is_lowered_for_one():
    def final():
        return run(Linear(-3.0, 1.0), save_at=[0.3, 2], scheme=mv.Euler(), throw=False).xs

    jax.jit(final).trace().lower(lowering_platforms=("cuda",))
    with as_accelerator():
        other = final()
    assert_close(other, final(), 1e-3)


@long
def test_each_replica_has_its_own_steps():
    sol = run(replicas=3, save_at=[0.3, 2])
    assert sol.steps.shape == (3,)
    assert_close(sol.xs[0], run(save_at=[0.3, 2]).xs, 1e-4)
    spread = run(replicas=3, save_at=[0.3, 2], mesh=mv.device_mesh(2, replicas=2))
    assert_close(spread.xs, sol.xs, 1e-3)
    assert len(mv.plots.steps(sol, count=2).patches) == 2


@long
def test_under_jit_and_vmap_each_run_has_its_own_steps():
    def solve(start, ts):
        return run(x0=mv.Normal(start, 1.0), save_at=ts)

    starts, ts = jnp.array([1.0, 1e3]), jnp.array([0.3, 1.5])
    both = jax.jit(jax.vmap(solve, (0, None)))(starts, ts)
    assert both.accurate.all()
    for k, start in enumerate(starts.tolist()):
        alone = solve(start, [0.3, 1.5])
        assert both.steps[k] == alone.steps
        assert_close(both.xs[k], alone.xs, 1e-3)


@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=long)])
def test_the_derivative_is_that_of_the_equation(mode):
    def mean(a):
        options = {"save_at": [0.7, 2], "scheme": mv.Euler(), "dt": mv.Adaptive(1e-3)}
        return run(Linear(a, 0.5, sigma=1e-3), mv.PointMass(1.0), **options).xs.mean(axis=1).sum()

    right = 0.7 * np.exp(-1.5 * 0.7) + 2 * np.exp(-3)
    assert float(jax.jit(mode(mean))(-2.0)) == pytest.approx(right, rel=3e-3)


@long
def test_the_derivative_in_a_jump_rate():
    def square(rate):
        model = mv.models.MeanFieldOU(rate=rate)
        observe = lambda t, mu: mu.var()  # noqa: E731
        return run(model, mv.PointMass(0.0), n=100_000, t1=1.0, observe=observe).observed[0]

    slope = (square(2.0) - square(0.5)) / 1.5
    assert float(jax.grad(square)(1.0)) == pytest.approx(float(slope), rel=0.15)


@long
def test_resets_give_the_firing_rate():
    model = mv.models.IntegrateAndFire(coupling=0.5)
    early = run(model, model.initial_law(), n=10_000, t1=6.0)
    late = run(model, early, n=None, t1=16.0)
    assert_mean((late.hit_count - early.hit_count) / 10, 0.134775, bias=0.004)


@long
def test_a_graph_is_piloted_whole():
    ring = np.roll(np.eye(300, dtype=np.float32), 1, axis=1)
    model = model_of(mean_field_drift=lambda self, t, x, mu: mu.neighbours(ring, lambda y: y) - x)
    wave = np.exp(2j * np.pi * 30 * np.arange(300) / 300)
    sol = run(model, wave.real.astype(np.float32), n=None, dt=mv.Adaptive(1e-3))
    assert_close(sol.final, (wave * np.exp(2 * (wave[1] - 1))).real, 3e-3)


@long
@pytest.mark.parametrize("width", [1e-2, 1e-4])
@pytest.mark.parametrize("kind", ["drift", "noise"])
def test_a_short_pulse_from_rest_is_not_stepped_over(kind, width):
    class Pulsed(mv.Model):
        push: float
        level: float
        width: float

        def shape(self, t):
            return jnp.exp(-(((t - 1.2345) / self.width) ** 2)) / (self.width * np.pi**0.5)

        def local_drift(self, t, x):
            return self.push * self.shape(t)

        def diffusion(self, t, x, mu):
            return self.level * jnp.sqrt(self.shape(t))

    model = Pulsed(float(kind == "drift"), float(kind == "noise"), width)
    assert_mean(run(model, mv.PointMass(0.0), n=4000).final ** 2, 1, bias=0.01)


def test_a_blow_up_says_where_and_why():
    model = model_of(local_drift=lambda self, t, x: jnp.array([-x[0], x[1] ** 2]))
    options = {"x0": [[1.0, 2.0]], "n": None, "dt": mv.Adaptive(1e-4)}
    with pytest.raises(mv.SimulationError, match=r"without end at t=0\.(500|499).* coordinate 1 "):
        run(model, **options)
    sol = run(model, throw=False, **options)
    assert not sol.ok
    assert np.isnan(sol.final).all()


@long
def test_under_jit_it_says_so_too():
    model = model_of(local_drift=lambda self, t, x: x**2)
    with pytest.raises(Exception, match=r"without end at t=0\.50"):
        jax.jit(lambda x0: run(model, x0, n=None).final)(jnp.array([2.0])).block_until_ready()


def test_too_many_steps_name_a_fix_that_works():
    with pytest.raises(mv.SimulationError, match=r"max_steps: at t=.*TamedWeak2"):
        run(x0=mv.Normal(1e3, 1.0), scheme=mv.TamedEuler(), dt=mv.Adaptive(1e-5, max_steps=10**4))
    assert run(x0=mv.Normal(1e3, 1.0), dt=mv.Adaptive(1e-5, max_steps=10**4)).ok


@long
def test_rounding_is_still_watched():
    model, start = Linear(push=1e-3, sigma=1e-3), mv.PointMass(1e4)
    only_finding("rounding", run, model, start, dt=mv.Adaptive(max_dt=0.01))


@long
def test_a_checkpoint_resumes_on_the_same_path(tmp_path, monkeypatch):
    from mvjax._files.storage.checkpoint_io import CheckpointIO

    options = {"save_at": [1e-5, 2e-5, 1e-4, 0.7, 2]}
    whole, calls = run(**options), itertools.count()

    def crashing(self, store=CheckpointIO.store):
        store(self)
        if next(calls) in {1, 3}:
            raise KeyboardInterrupt

    monkeypatch.setattr(CheckpointIO, "store", crashing)
    options["checkpoint"] = mv.Checkpoint(tmp_path, every=0)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run(**options)
    resumed = run(**options)
    assert (resumed.xs == whole.xs).all()
    assert resumed.steps == whole.steps
    with pytest.raises(ValueError, match=r"dt was Adaptive\(rtol=0.01"):
        run(dt=mv.Adaptive(0.02), **options)


def test_a_file_keeps_the_steps_and_can_be_continued(tmp_path):
    mv.save(tmp_path / "run.nc", sol := run(dt=mv.Adaptive(0.01, atol=[1e-9])))
    loaded = mv.load(tmp_path / "run.nc")
    assert (loaded.settings, loaded.steps) == (sol.settings, sol.steps)
    assert step_lengths(loaded)[0][1] == pytest.approx(step_lengths(sol)[0][1])
    onward = {"n": None, "t1": 3.0}
    assert (run(x0=loaded, **onward).final == run(x0=sol, **onward).final).all()
    assert run(x0=loaded, dt=2**-8, **onward).steps == 256


@given(windows=st.integers(1, 40))
def test_a_full_log_keeps_evenly_chosen_windows(windows):
    log = StepLog(*jnp.zeros((3, 4)))
    for k in range(windows):
        log = log.noting(jnp.int32(k), k, k + 1)
    stride = 2 ** max(int(np.ceil(np.log2(windows / 4))), 0)
    assert log.elapsed[log.step > 0].tolist() == [*range(0, windows, stride)]


@long
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_dtype_follows_the_start_and_a_switch_is_crossed(x64, dtype):
    model = model_of(local_drift=lambda self, t, x: jnp.where(t > 1e3 + 0.7, 1 - x, 0 * x))
    sol = run(model, np.zeros(2, dtype), n=None, t0=1e3, t1=1e3 + 2, save_at=[1e3 + 1.1])
    assert sol.xs.dtype == dtype
    assert_close(sol.xs[0], -np.expm1([-0.4, -0.4]), 0.01)


def test_a_run_of_no_length_takes_no_step():
    sol = run(t1=0.0)
    assert sol.steps == 0
    assert_mean(sol.final, 30)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mv.Adaptive(rtol=-1), "below 0"),
        (lambda: mv.Adaptive(rtol=0), "accepts no error"),
        (lambda: mv.Adaptive(rtol=[0.1, 0.2]), "one number"),
        (lambda: mv.Adaptive(max_dt=0), "not positive"),
        (lambda: mv.Adaptive(atol=np.nan), "not finite"),
        (lambda: jax.jit(mv.Adaptive)(0.1), "cannot be traced"),
        (lambda: run(dt=mv.Adaptive), "Pass an instance"),
        (lambda: run(dt=mv.Adaptive(atol=[1, 2])), "2 entries, but x has 1"),
        (lambda: run(dt=mv.Adaptive(max_dt=1e-9)), "needs 2e\\+09 steps"),
        (lambda: run(noise_dt=0.1), "Leave it out"),
        (lambda: run(t1=-1.0), "before t0"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
