"""First mistakes are named, with their line and what to write."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, jumping, model_of

import mvjax as mv
from mvjax._equation.model.shapes import Frame
from mvjax._equation.model.tracing import model_trace_key

TABLE = np.arange(4.0)


def run(model, x0=(0.0, 1.0), **options):
    return mv.solve(model, x0, **{"t1": 1, "dt": 0.25, "key": KEY} | options)


@pytest.mark.parametrize(
    ("f", "fix"),
    [
        (lambda t, x: -x if x > 0 else x, "jnp.where"),
        (lambda t, x: TABLE[t.astype(int)], r"jnp.asarray\(table\)"),
        (lambda t, x: math.sin(x), "jnp.sin"),
        (lambda t, x: np.exp(x), "jnp.sin"),
        (lambda t, x: [1.0, 2.0][t.astype(int)], r"jnp.asarray\(items\)"),
    ],
)
def test_the_method_the_line_and_the_fix_are_named(f, fix):
    where = (
        rf"U.diffusion .* line {f.__code__.co_firstlineno} of .*test_tracer_errors.py, `\(lambda"
    )
    with pytest.raises(TypeError, match=f"{where}.*{fix}"):
        run(model_of(diffusion=lambda self, t, x, mu: f(t, x)))


def test_a_jump_an_observer_and_a_law_are_named_too():
    class Rounded(mv.Normal):
        def sample(self, key):
            return math.floor(super().sample(key))

    with pytest.raises(TypeError, match=r"U\.jump asks"):
        run(jumping(lambda x, z: max(z, 0)))
    with pytest.raises(IndexError, match="observe selects"):
        run(mv.Model(), observe=lambda t, mu: mu.particles[mu.particles > 0].sum())
    with pytest.raises(TypeError, match=r"Rounded\.sample turns"):
        run(mv.Model(), Rounded(), n=2)


def check_in_the_plane(b2):
    model = model_of(mean_field_drift=lambda self, t, x, mu: b2(x, mu))
    return model_trace_key(model, Frame((2,), np.dtype("float32"), 4))


@pytest.mark.parametrize(
    ("b2", "message"),
    [
        (lambda x, mu: jnp.array([x[1], x[2]]), "reads index 2 of an axis of length 2"),
        (lambda x, mu: x[-3], "reads index -3"),
        (lambda x, mu: mu.mean()[2], "reads index 2"),
        (lambda x, mu: mu.cov()[0, 5], "reads index 5"),
        (lambda x, mu: mu.convolve(lambda r: r[2], x), "reads index 2"),
        (lambda x, mu: x.at[2].set(1.0), "writes index 2"),
    ],
)
def test_a_fixed_index_out_of_range_raises(b2, message):
    with pytest.raises(IndexError, match=f"{message}.* line {b2.__code__.co_firstlineno} of"):
        check_in_the_plane(b2)


def test_solve_raises_for_a_model_and_for_an_observer():
    with pytest.raises(IndexError, match="shape of x0"):
        run(model_of(local_drift=lambda self, t, x: x[2]), np.zeros((3, 2)))
    with pytest.raises(IndexError, match="shape of x0"):
        run(mv.Model(), np.zeros((3, 2)), observe=lambda t, mu: mu.var()[2])


def test_an_array_of_indices_only_warns_since_a_weight_of_0_may_undo_it():
    with pytest.warns(mv.AccuracyWarning, match="reads index 2"):
        check_in_the_plane(lambda x, mu: x[jnp.arange(2) + 1])


@pytest.mark.parametrize(
    "b2",
    [
        lambda x, mu: (x[2], x[-2])[1],
        lambda x, mu: jnp.where(jnp.arange(2) < 1, x[jnp.arange(2) + 1], 0),
        lambda x, mu: x.at[jnp.arange(2) + 1].get(mode="clip"),
        lambda x, mu: jnp.roll(x, 3) + x[:5] + jnp.interp(x[0], TABLE, TABLE) + jnp.median(x),
    ],
)
def test_what_does_no_harm_passes(b2):
    assert check_in_the_plane(b2).warnings == ()


def test_a_run_that_outlasts_its_table_warns():
    model = model_of(local_drift=lambda self, t, x: jnp.asarray(TABLE)[t.astype(int)])
    assert run(model, t1=4).final[0] == TABLE.sum()
    with pytest.warns(mv.AccuracyWarning, match="past an array's end"):
        assert 4 <= run(model, t1=8).findings[0].t < 5
