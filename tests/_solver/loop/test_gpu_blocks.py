"""The program that a GPU runs, run here: against a CPU's, and against the noise promises.

`tests/_commands/selftest` holds it to the known answers.
`pytest --as-accelerator` puts any test to it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, SCHEMES, Hard, Levy, coarse, model_of, name_of

import mvjax as mv
from mvjax._compiler.runtime.platforms import as_accelerator
from mvjax._solver.loop.stepping import ReplicaStepper

N, DT = 5001, 2**-6
STEPS = 2 * 32 + 4 + 3  # Long blocks, a short one, and the rest one by one.


def run(model, x0=None, steps=STEPS, t0=0.0, **options):
    x0 = np.linspace(-1, 1, N) if x0 is None else x0
    return mv.solve(model, x0, **{"t0": t0, "t1": t0 + steps * DT, "dt": DT, "key": KEY} | options)


def accelerated_run(*arguments, **options):
    with as_accelerator():
        return run(*arguments, **options)


def both(*arguments, **options):
    return accelerated_run(*arguments, **options), run(*arguments, **options)


def counting(per_step):
    return Levy(0.0, per_step / DT, 1.0, 0.0)


class Herd(mv.Model):
    """All that a step can read, and a rate that depends on the state."""

    unit: float = 1.0

    def mean_field_drift(self, t, x, mu):
        return jnp.cos(t) * (mu.mean() - x) + self.unit * mu.expect(
            lambda y: jnp.sin(y / self.unit)
        )

    def diffusion(self, t, x, mu):
        return jnp.sqrt(0.1 * self.unit**2 + 0.1 * mu.var())

    def levy_measure(self):
        def rate(t, x, mu):
            return 3 * jax.nn.sigmoid(x / self.unit)

        return mv.CompoundPoisson(rate, mv.Normal(-0.1, 0.3), bound=3.0)

    def jump(self, t, x, mu, z):
        return x * jnp.expm1(z)


def assert_same_paths(found, known, unit=1.0):
    """Rounding may tip the thinning of a rare jump, and that moves the mean field a little."""
    assert np.quantile(np.abs(np.asarray(found) - np.asarray(known)), 0.999) < 1e-4 * unit


@given(st.integers(1, 150), st.sampled_from([0, 1 / 128, 1 / 64, 0.2, 1 / 3, 3]))
def test_every_particle_has_the_jumps_that_it_has_on_a_cpu(steps, per_step):
    found, known = both(counting(per_step), np.zeros(N), steps)
    assert_array_equal(found.final, known.final)


@pytest.mark.parametrize(("per_step", "alone"), [(1 / 64, 3), (1 / 4, 3), (1, STEPS)])
@pytest.mark.long
def test_only_the_last_steps_and_an_overflow_leave_the_blocks(monkeypatch, per_step, alone):
    def marking(self, done, count, state, policy):
        return state._replace(x=state.x + count)

    monkeypatch.setattr(ReplicaStepper, "one_by_one", marking)
    with as_accelerator():
        assert_array_equal(_marked(per_step / DT), alone)


class Marked(Levy):
    """No other test may meet what is compiled for it."""


@jax.jit
def _marked(rate):
    return run(Marked(0.0, rate, 0.0, 0.0), np.zeros(N)).final


@pytest.mark.long
def test_a_block_that_overflows_among_others_that_fit_loses_no_jump():
    @jax.jit  # A traced rate gets no wider capacity.
    def counts(rate):
        return run(Levy(0.0, rate, 1.0, 0.0), np.zeros(N), 640).final

    for per_step in [0.01, *np.linspace(0.26, 0.3, 9)]:
        with as_accelerator():
            found = counts(per_step / DT)
        assert_array_equal(found, counts(per_step / DT))


@coarse
@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_a_vector_model_takes_the_same_paths(scheme):
    model = mv.models.Example3() if scheme.strong_order == 1 else Hard()  # Its noise must commute.
    found, known = both(model, np.ones((300, 2)), scheme=scheme)
    assert_allclose(found.final, known.final, rtol=1e-4, atol=1e-4)


@pytest.mark.long
@pytest.mark.long
def test_jumps_taken_in_turn_keep_their_order():
    class Growing(Levy):
        def jump(self, t, x, mu, z):
            return jnp.where(z > 0, 0.1 * x, z)

    found, known = both(Growing(0.0, 0.1 / DT), np.linspace(-1, 1, 1000), scheme=mv.TamedWeak2())
    assert_allclose(found.final, known.final, rtol=1e-5, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
@pytest.mark.long
def test_a_users_model_takes_the_same_paths_in_any_units(unit):
    found, known = both(Herd(unit), unit * np.linspace(-1, 1, N))
    assert_same_paths(found.final, known.final, unit)


@pytest.mark.long
def test_devices_change_nothing():
    x0 = np.linspace(-1, 1, 5000) + 30
    shared = accelerated_run(Herd(), x0, mesh=mv.device_mesh(4))
    assert_same_paths(shared.final, run(Herd(), x0).final, 30)


@pytest.mark.long
def test_small_replicas_with_pairs_take_the_same_paths():
    class Swarm(Levy):
        def mean_field_drift(self, t, x, mu):
            return mu.convolve(lambda r: -r / (1 + r * r) ** 0.75, x)

    found, known = both(Swarm(), np.linspace(-1, 1, 17), replicas=33)
    assert_allclose(found.final, known.final, atol=1e-4)


@pytest.mark.long
def test_a_particle_gets_the_same_noise_whatever_n_is():
    few, many = (accelerated_run(Levy(), np.zeros(n)).final for n in (101, N))
    assert_allclose(few, many[:101], atol=1e-5)


@pytest.mark.long
def test_runs_with_one_noise_dt_see_one_path():
    coarser = accelerated_run(Levy(), steps=64, dt=4 * DT, noise_dt=DT)
    assert_allclose(coarser.final, accelerated_run(Levy(), steps=64, noise_dt=DT).final, atol=1e-5)


@given(st.floats(0.01, 0.99))
def test_saving_or_continuing_at_any_time_lies_on_the_same_path(share):
    t, whole = share * STEPS * DT, run(Levy(), save_at=[share * STEPS * DT])
    saving, part = accelerated_run(Levy(), save_at=[t]), accelerated_run(Levy(), t1=t)
    with as_accelerator():
        continued = mv.solve(Levy(), part, t1=STEPS * DT, dt=DT, key=KEY)
    for found in (saving.xs[0], part.final):
        assert_allclose(found, whole.xs[0], atol=2e-5)
    for found in (saving.final, continued.final):
        assert_allclose(found, whole.final, atol=2e-5)


def test_what_a_user_holds_is_never_written_over(tmp_path):
    x0, times, checkpoint = jnp.linspace(-1, 1, N), [0.0, 40 * DT], mv.Checkpoint(tmp_path / "run")
    part = accelerated_run(Levy(), x0, steps=64, save_at=times, checkpoint=checkpoint)
    accelerated_run(Levy(), part, t0=64 * DT)
    known = run(Levy(), x0, steps=64, save_at=times)
    assert_allclose(part.xs, known.xs, atol=2e-5)
    assert_allclose(part.final, known.final, atol=2e-5)


@coarse
@pytest.mark.long
def test_the_step_counter_may_carry_inside_a_block():
    found, known = both(Levy(), t0=(2**32 - 40) * DT)
    assert_allclose(found.final, known.final, atol=1e-5)


@pytest.mark.long
def test_the_length_of_a_chunk_changes_no_bit(monkeypatch):
    def final(seconds):
        monkeypatch.setattr("mvjax._solver.loop.host_loop.CHUNK_SECONDS", seconds)
        return accelerated_run(Herd(), steps=700).final

    assert_array_equal(final(1e-9), final(1e3))


def test_a_failure_and_a_warning_are_those_of_a_cpu():
    class Cubic(mv.Model):
        pull: float
        growth = 2

        def local_drift(self, t, x):
            return self.pull * x**3

        def mean_field_drift(self, t, x, mu):
            return jnp.where((t > 0.3) & (self.pull > 0), jnp.nan, 0.0)

    def told(solve):
        with pytest.raises(mv.SimulationError) as failure:
            solve(Cubic(0.01))
        with pytest.warns(mv.AccuracyWarning) as warned:
            solve(Cubic(-0.01), np.linspace(5, 9, N))
        return str(failure.value), [str(each.message) for each in warned]

    assert told(accelerated_run) == told(run)


def test_a_rate_above_its_bound_is_an_error():
    measure = mv.CompoundPoisson(lambda t, x, mu: 4 * t, mv.PointMass(1.0), bound=1.0)
    model = model_of(levy_measure=lambda self: measure, jump=lambda self, t, x, mu, z: z)
    with pytest.raises(mv.SimulationError, match="bound"):
        accelerated_run(model, steps=64)
