"""A call sees today's Python state, and compiles only if the trace has changed."""

import collections
import dataclasses
import functools
import os
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.interpreters import ad
from numpy.testing import assert_allclose
from programs import users_primitive
from scipy import sparse
from support import KEY, jumping, model_of

import mvjax as mv
from mvjax._equation.model.dynamics import Dynamics
from mvjax._equation.model.initial_step import first_step
from mvjax._equation.model.shapes import Frame
from mvjax._equation.model.tracing import model_trace_key

pytestmark = pytest.mark.unchecked

FRAME = Frame((), np.dtype("float32"), 4)
SPEED, LEVEL = 1.0, 1.0
SETTINGS, QUEUE, TABLE, TABLE32 = (
    {"deep": [{}]},
    collections.deque([0]),
    np.ones(3),
    np.ones(3, "f"),
)
SPACE, MODULE = types.SimpleNamespace(), types.ModuleType("settings")
MODULE.table = np.ones(3)


@dataclasses.dataclass(slots=True)
class Slotted:
    speed: float = 1.0


class Holder:
    speed = 1.0

    @property
    def indirect(self):
        return SPEED


SLOTTED, HOLDER = Slotted(), Holder()


def helper(x):
    return SPEED + 0 * x


JITTED, PARTIAL = jax.jit(helper), jax.jit(functools.partial(helper))
OWN_PRIMITIVE = users_primitive("reads_a_global", helper)
ad.primitive_jvps[OWN_PRIMITIVE] = lambda primals, tangents: (*primals, *tangents)  # No global.


def rooted(x):
    return jax.lax.custom_root(lambda y: y - JITTED(x), x, lambda f, y: y - f(y), lambda g, y: y)


def rebind(name):
    return lambda value: globals().update({name: value})


# How a drift reads its speed, and how the speed is set.
WAYS = {
    "global": (lambda x: SPEED, rebind("SPEED")),
    "dictionary": (lambda x: SETTINGS["deep"][0]["v"], lambda v: SETTINGS["deep"][0].update(v=v)),
    "deque": (lambda x: QUEUE[-1], QUEUE.append),
    "float64 array": (lambda x: jnp.dot(TABLE, jnp.ones(3)) / 3, TABLE.fill),
    "float32 array": (lambda x: (TABLE32 * (1 + 0 * x))[1], TABLE32.fill),
    "namespace": (lambda x: SPACE.v, lambda v: setattr(SPACE, "v", v)),
    "slots": (lambda x: SLOTTED.speed, lambda v: setattr(SLOTTED, "speed", v)),
    "class attribute": (lambda x: HOLDER.speed, lambda v: setattr(Holder, "speed", v)),
    "property": (lambda x: HOLDER.indirect, rebind("SPEED")),
    "module's array": (lambda x: jnp.asarray(MODULE.table)[0], MODULE.table.fill),
    "environment": (lambda x: float(os.getenv("SPEED")), lambda v: os.environ.update(SPEED=str(v))),
    "by name": (lambda x: globals()["SPEED"], rebind("SPEED")),
    "new helper": (lambda x: REDEFINED(), lambda v: rebind("REDEFINED")(lambda: v)),  # noqa: F821
    "jitted helper": (lambda x: JITTED(x), rebind("SPEED")),  # noqa: PLW0108
    "jitted partial": (PARTIAL, rebind("SPEED")),
    "branch": (lambda x: jax.lax.cond(x > -9, helper, helper, x), rebind("SPEED")),
    "root": (rooted, rebind("SPEED")),
    "checkpoint": (jax.checkpoint(helper), rebind("SPEED")),
}


def drifting(speed):
    return model_of(local_drift=lambda self, t, x: speed(x))


def travelled(model, x0=(0.0,) * 4, **options):
    return float(mv.solve(model, x0, t1=1, dt=0.5, key=KEY, **options).final[0])


@pytest.mark.parametrize("way", WAYS)
def test_each_value_has_a_key_of_its_own_and_is_traced_as_it_stands(way):
    read, write = WAYS[way]
    model, editions, traces = drifting(read), [], []
    for speed in (1.0, 2.0, 2.0, 1.0):
        write(speed)
        editions.append(model_trace_key(model, FRAME))
        drift = Dynamics(model, Frame((), np.float32)).local_drift
        traces.append(jax.make_jaxpr(lambda x, drift=drift: drift(x, x))(0.0))  # Kept, as jit does.
        assert jax.core.eval_jaxpr(traces[-1].jaxpr, traces[-1].consts, 0.0)[0] == speed
    assert editions[0] == editions[3] != editions[1] == editions[2]


@pytest.fixture
def compilations():
    seen = []

    def note(event, duration, **details):
        seen.extend([event] * ("jaxpr_to_mlir" in event))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


def test_a_sweep_is_right_and_compiles_each_value_once(compilations):
    model = drifting(WAYS["environment"][0])

    def observe(t, mu):
        return LEVEL * mu.mean()

    def run(speed, level):
        os.environ["SPEED"], globals()["LEVEL"] = str(speed), level
        return mv.solve(model, np.zeros(4), t1=1, dt=0.5, key=KEY, observe=observe).observed[0]

    cases = [(1.0, 1.0), (2.0, 1.0), (2.0, 5.0)]
    assert [float(run(*case)) for case in cases] == [1, 2, 10]
    compilations.clear()
    assert [float(run(*case)) for case in cases] == [1, 2, 10]
    assert not compilations


@pytest.mark.parametrize("drift", [rooted, OWN_PRIMITIVE.bind], ids=["root", "own primitive"])
def test_a_run_sees_a_global_that_a_primitive_hides(drift):
    model = drifting(drift)
    for speed in (1.0, 2.0):
        rebind("SPEED")(speed)
        assert travelled(model) == speed


def test_an_equal_array_does_not_revive_code_that_points_into_a_changed_one():
    model, editions = drifting(WAYS["float32 array"][0]), []
    original = TABLE32
    for table in (original, original.copy(), original):
        rebind("TABLE32")(table)
        editions.append(model_trace_key(model, FRAME))
    assert editions[0] == editions[2] != editions[1]


def test_a_field_changed_in_place_counts_although_jax_holds_a_copy():
    class Tabled(mv.Model):
        table: np.ndarray

        def local_drift(self, t, x):
            return self.table[0]

    model = Tabled(np.ones(2))
    held = jax.make_jaxpr(lambda x: x * model.table)(1.0)
    first = mv.solve(model, np.zeros(4), t1=1, dt=0.5, key=KEY)
    model.table[:] = 3
    assert (travelled(model), first.parameters["table"][0], len(held.consts)) == (3, 1, 1)


def test_a_start_and_the_first_step_see_it_too():
    class Shifted(mv.Law):
        def sample(self, key):
            return jnp.asarray(LEVEL)

    model, cloud = drifting(lambda x: -SPEED * x), np.linspace(0, 1, 8, dtype="float32")
    for speed, step in [(0.125, 4), (0.5, 1)]:
        globals().update(SPEED=speed * 0.99, LEVEL=speed)
        assert travelled(mv.Model(), Shifted(), n=4) == speed
        assert first_step(model, cloud) == step


@pytest.mark.long
def test_a_derivative_sees_it():
    model, cloud = drifting(lambda x: -SPEED * x), np.linspace(0, 1, 8, dtype="float32")
    for speed in (0.125, 0.25):
        rebind("SPEED")(speed)
        move = jax.jvp(lambda x: mv.solve(model, x, t1=1, dt=1, key=KEY).final, (cloud,), (cloud,))
        assert_allclose(move[1], (1 - SPEED) * cloud, rtol=1e-6)


def test_a_users_scheme_sees_it():
    class Damped(mv.Euler):
        def tame(self, dt, drift, x, growth):
            return LEVEL * drift

    model = drifting(lambda x: 1.0)
    for level in (1.0, 0.9):
        rebind("LEVEL")(level)
        assert travelled(model, scheme=Damped()) == pytest.approx(level)


class Static(mv.Model):
    options: dict = eqx.field(static=True)

    def local_drift(self, t, x):
        return self.options["v"]


class Scaled(mv.Normal):
    def sample(self, key):
        return SPEED * super().sample(key)


@jax.custom_jvp
def with_rule(x):
    return x


with_rule.defjvp(lambda primals, tangents: (primals[0], SPEED * tangents[0]))
RULED_SINE = jax.custom_jvp(jnp.sin)
RULED_SINE.defjvp(lambda primals, tangents: (jnp.sin(*primals), SPEED * tangents[0]))
RING = sparse.csr_array(np.roll(np.eye(4), 1, 0))


@jax.custom_vjp
def with_reverse_rule(x):
    return x


with_reverse_rule.defvjp(lambda x: (x, None), lambda _, ct: (SPEED * ct,))


def interacting(b2):
    return model_of(mean_field_drift=lambda self, t, x, mu: b2(x, mu))


def on_host(x):
    speed = SPEED
    return jax.pure_callback(lambda x: speed * x, x, x, vmap_method="sequential")


PLACES = {
    "kernel": interacting(lambda x, mu: mu.convolve(lambda r: SPEED * r, x)),
    "growth": interacting(lambda x, mu: mu.convolve(jnp.sin, x, growth=SPEED)),
    "method": interacting(lambda x, mu: mu.convolve(jnp.sin, x, method=mv.RandomBatch(SPEED))),
    "order": interacting(lambda x, mu: mu.expect(jnp.sin) if SPEED == 1 else jnp.sin(mu.mean())),
    "rate": model_of(
        levy_measure=lambda self: mv.CompoundPoisson(SPEED, mv.Normal()),
        jump=lambda self, t, x, mu, z: z,
    ),
    "kind of marks": model_of(
        levy_measure=lambda self: mv.CompoundPoisson(
            1, mv.Laplace() if SPEED == 1 else mv.Normal()
        ),
        jump=lambda self, t, x, mu, z: z,
    ),
    "rate function": jumping(
        lambda x, z: z, mv.CompoundPoisson(lambda t, x, mu: SPEED, mv.Normal(), bound=3.0)
    ),
    "marks' draw": jumping(lambda x, z: z, mv.CompoundPoisson(1.0, Scaled())),
    "custom rule": drifting(with_rule),
    "custom rule in a branch": drifting(lambda x: jax.lax.cond(x > 0, with_rule, jnp.sin, x)),
    "rule for a library's function": drifting(RULED_SINE),
    "reverse rule": drifting(with_reverse_rule),
    "callback": drifting(on_host),
    "own primitive": drifting(lambda x: OWN_PRIMITIVE.bind(x)),  # noqa: PLW0108
    "graph": interacting(lambda x, mu: mu.neighbours(RING, lambda y: SPEED * (y - x))),
}


@pytest.mark.parametrize("place", PLACES)
def test_every_part_of_a_model_counts(place):
    editions = []
    for speed in (1.0, 2.0, 1.0):
        rebind("SPEED")(speed)
        editions.append(model_trace_key(PLACES[place], FRAME))
    assert editions[0] == editions[2] != editions[1]


def test_a_static_field_and_the_models_class_count():
    model = Static({"v": 1.0})
    editions = [model_trace_key(model, FRAME)]
    model.options["v"] = 2.0
    editions.append(model_trace_key(model, FRAME))
    for name, value in [("growth", 2), ("diffusion", lambda self, t, x, mu: 1.0)]:
        setattr(Static, name, value)
        editions.append(model_trace_key(model, FRAME))
    assert len(set(editions)) == 4


@given(
    st.lists(st.floats(width=32, allow_nan=False).map(lambda v: v + 0.0), min_size=2, max_size=4)
)
def test_keys_are_equal_just_when_the_values_are(values):
    model, editions = drifting(WAYS["global"][0]), []
    for value in values:
        rebind("SPEED")(value)
        editions.append(model_trace_key(model, FRAME))
    assert [editions.index(e) for e in editions] == [values.index(v) for v in values]


def test_numpys_random_numbers_are_called_out():
    rng = np.random.default_rng(0)
    with pytest.warns(mv.AccuracyWarning, match="all particles and steps get the same"):
        model_trace_key(drifting(lambda x: rng.normal()), FRAME)


def test_a_model_may_read_the_value_that_is_being_differentiated():
    model = drifting(WAYS["dictionary"][0])

    def end(speed):
        WAYS["dictionary"][1](speed)
        return mv.solve(model, np.zeros(4), t1=1, dt=0.5, key=KEY).final[0] ** 2

    assert [float(jax.grad(end)(speed)) for speed in (1.0, 2.0)] == [2, 4]
