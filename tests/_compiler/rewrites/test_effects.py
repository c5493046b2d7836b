"""A model's side effects happen for real particles and steps, and for nothing else."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from numpy.testing import assert_allclose
from support import KEY, SCHEMES, coarse, jumping, model_of, name_of

import mvjax as mv
from mvjax._compiler.rewrites import effects_where, without_effects

X0 = np.float32([0.25, 0.5, 1.0])
SEEN = []


@pytest.fixture(autouse=True)
def seen():
    SEEN.clear()


def _note(x):
    SEEN.append(float(np.ravel(x)[0]))


def note(x):
    # A module's function, so that the list is no part of the trace key.
    jax.debug.callback(_note, x)
    return x


def noted():
    jax.effects_barrier()
    return sorted(SEEN)


def decaying(look, **members):
    return model_of(local_drift=lambda self, t, x: -look(x), **members)


def path_of(x0, steps=4):
    return sorted((x0[:, None] * 0.99 ** np.arange(steps)).ravel())


def run(model, x0=X0, **options):
    return mv.solve(model, x0, **{"t1": 0.04, "dt": 0.01, "key": KEY} | options)


@jax.custom_jvp
def with_rule(x):
    return note(x)


with_rule.defjvp(lambda primals, tangents: (note(*primals), 3 * tangents[0]))

PLACES = {
    "plain": note,
    "io_callback": lambda x: io_callback(_note, None, x) or x,
    "jit": jax.jit(note),
    "cond": lambda x: lax.cond(jnp.array(True), note, jnp.sin, x),
    "scan": lambda x: lax.scan(lambda c, _: (note(c), c), x, length=1)[0],
    "while": lambda x: lax.while_loop(lambda c: c[0] < 1, lambda c: (1, note(c[1])), (0, x))[1],
    "checkpoint": jax.checkpoint(note),
    "custom rule": with_rule,
}


@pytest.mark.parametrize("place", PLACES)
def test_an_effect_happens_only_where_it_is_wanted(place):
    def f(x, is_real):
        return effects_where(is_real, lambda: PLACES[place](x))

    assert_allclose(jax.jit(jax.vmap(f))(X0, np.array([True, False, True])), X0)
    assert_allclose(jax.jit(without_effects(jax.vmap(PLACES[place])))(X0), X0)
    assert noted() == [0.25, 1.0]


def test_a_custom_rule_still_holds_and_is_quiet():
    assert jax.jit(jax.grad(without_effects(with_rule)))(2.0) == 3
    assert noted() == []


def test_a_callback_whose_result_is_needed_still_runs():
    def f(x):
        return io_callback(lambda x: 2 * x, jax.ShapeDtypeStruct((), x.dtype), x)

    assert jax.jit(without_effects(f))(2.0) == 4


def test_a_print_gives_one_line_for_each_particle_and_step(capsys):
    run(decaying(lambda x: jax.debug.print("{}", x) or x))
    jax.effects_barrier()
    assert_allclose(sorted(map(float, capsys.readouterr().out.split())), path_of(X0), rtol=1e-5)


@pytest.mark.parametrize("way", ["jit", "checkpoint", "devices", "batches", "replica devices"])
def test_no_check_and_no_padding_adds_any(way, tmp_path):
    options = {
        "checkpoint": {"checkpoint": mv.Checkpoint(tmp_path)},
        "devices": {"mesh": mv.device_mesh(2)},
        "batches": {"replicas": 3, "replica_batch": 2},
        "replica devices": {"replicas": 3, "mesh": mv.device_mesh(replicas=2, particles=1)},
    }.get(way, {})
    call = eqx.filter_jit(run) if way == "jit" else run
    assert call(decaying(note), **options).accurate
    assert_allclose(noted(), path_of(np.tile(X0, options.get("replicas", 1))), rtol=1e-5)


def test_a_function_in_expect_sees_no_padding():
    model = model_of(mean_field_drift=lambda self, t, x, mu: 0 * mu.expect(note))
    run(model, t1=0.01, mesh=mv.device_mesh(2))
    assert noted() == [0.25, 0.5, 1.0]


def test_what_all_particles_share_is_seen_once_for_each_real_replica():
    model = model_of(mean_field_drift=lambda self, t, x, mu: 0 * note(mu.mean()))
    run(model, np.ones(50), t1=0.01, replicas=3, replica_batch=2)
    assert noted() == [1, 1, 1]


@pytest.mark.unchecked
def test_a_callback_writes_to_the_list_that_it_is_given_now():
    model = decaying(lambda x: jax.debug.callback(log.append, x) or x)
    for _ in range(2):
        log = []
        run(model)
        jax.effects_barrier()
        assert len(log) == 12


def guarded(x):
    return eqx.error_if(x, x > 1, "x has passed 1")


@pytest.mark.parametrize(
    "scheme",
    [SCHEMES[0], *(pytest.param(s, marks=pytest.mark.long) for s in SCHEMES[1:])],
    ids=name_of,
)
def test_a_check_raises_only_if_a_particle_fails_it(scheme):
    model = decaying(guarded, growth=0)
    assert_allclose(run(model, scheme=scheme).final, X0 * np.exp(-0.04), rtol=1e-3)
    with pytest.raises(Exception, match="x has passed 1"):
        run(model, X0 + 0.01, scheme=scheme)


@pytest.mark.long
def test_a_check_leaves_the_gradient_and_the_accuracy_checks_working():
    model = decaying(guarded)
    assert_allclose(jax.grad(lambda x: run(model, x).final.sum())(X0), 0.99**4, rtol=1e-5)
    with pytest.warns(mv.AccuracyWarning, match="stiff|unstable"):
        run(decaying(lambda x: 199 * guarded(x)), t1=1)


@pytest.mark.parametrize("common", [False, True])
@pytest.mark.unchecked
def test_a_jump_is_seen_once_and_only_if_it_happens(common):
    marks = mv.CompoundPoisson(30.0, mv.Uniform(1.0, 2.0), compensated=False, common=common)
    sol = run(jumping(lambda x, z: note(z + 0 * x), marks), np.zeros(3), t1=0.1)
    assert len(noted()) > 2
    assert sum(noted()) == pytest.approx(float(sol.final.sum()), rel=1e-5)


@pytest.mark.long
def test_a_jump_may_print_and_check_and_still_has_its_gradient(capsys):
    def total(scale):
        def size(x, z):
            jax.debug.print("{}", z)
            return eqx.error_if(scale * z, z < 1, "no such mark")

        marks = mv.CompoundPoisson(30.0, mv.Uniform(1.0, 2.0), compensated=False)
        return run(jumping(size, marks), np.zeros(3), t1=0.1).final.sum()

    marks = float(total(1.0))
    jax.effects_barrier()
    assert sum(map(float, capsys.readouterr().out.split())) == pytest.approx(marks, rel=1e-5)
    assert float(jax.grad(total)(1.0)) == pytest.approx(marks, rel=1e-5)


@coarse
def test_a_compensators_nodes_are_not_checked():
    def size(x, z):
        return jnp.tanh(eqx.error_if(z, abs(z) > 4.5, "a far mark"))

    assert run(jumping(size)).ok


@pytest.mark.long
@coarse
@pytest.mark.filterwarnings("ignore:The fit")
def test_the_other_calls_probe_a_model_without_its_checks():
    class Bounded(mv.Model):
        pull: float = 1.0

        def local_drift(self, t, x):
            return -self.pull * eqx.error_if(x, abs(x) > 0.97, "x has left")

        def diffusion(self, t, x, mu):
            return 0.05

    model, start = Bounded(), mv.Uniform(-0.1, 0.9)
    assert mv.check_assumptions(model, key=KEY).constants["L1"] == pytest.approx(1, rel=0.05)
    found = mv.expectation(model, start, lambda t, mu: mu.mean(), t1=1, atol=0.01, key=KEY)
    assert found.value == pytest.approx(0.4 / np.e, abs=0.02)
    law = mv.invariant_measure(model, start, atol=0.01, key=KEY)
    assert float(law.particles.var()) == pytest.approx(0.05**2 / 2, rel=0.2)
    sol = mv.solve(model, start, n=30, t1=1, dt=2**-7, save_at=np.linspace(0, 1, 9), key=KEY)
    result = mv.fit(Bounded(2.0), mv.Tracks(sol.ts, sol.xs.T), params=["pull"], key=KEY)
    assert result.model.pull == pytest.approx(1, abs=0.15)
