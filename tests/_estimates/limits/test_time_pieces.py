"""Forcing that even steps would miss, against its integral."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import KEY, model_of

import mvjax as mv
from mvjax._equation.model import Frame, ModelInfo
from mvjax._estimates.limits.time_pieces import time_pieces

long = pytest.mark.long
LEFT = np.exp(-64.875 / 365)  # Of a dose in the first quarter of day 300, at the year's end.


class Dosed(mv.Model):
    dose: object

    def local_drift(self, t, x):
        return self.dose(t, x) - x / 365

    def diffusion(self, t, x, mu):
        return 0.01


def on_day_300(t):
    return (t >= 300) & (t < 300.25)


DOSES = {
    "a quarter of a day": (lambda t, x: 4 * on_day_300(t), LEFT),
    "smooth": (lambda t, x: jnp.exp(-np.pi * ((t - 300.125) / 0.01) ** 2) / 0.01, LEFT),
    "chosen by x too": (lambda t, x: jnp.where(on_day_300(t) & (x > -9), 4.0, 0.0), LEFT),
    "monthly": (
        lambda t, x: 4 * (t % 30 < 0.25),
        np.exp((np.arange(0, 365, 30) + 0.125 - 365) / 365).sum(),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[long] * k) for k, n in zip((0, 1, 1, 1), DOSES, strict=True)]
)
def test_a_short_dose_is_in_the_value(name):
    dose, right = DOSES[name]
    with jax.enable_x64(name == "smooth"):  # Float32 has only 300 times within that pulse.
        result = mv.expectation(Dosed(dose), mv.PointMass(0.0), t1=365, key=KEY)
    assert result.converged
    assert abs(result.value["mean"] - right) < 1.5 * result.error["mean"]
    variance = 1e-4 * 365 * -np.expm1(-2) / 2
    assert abs(result.value["var"] - variance) < 1.5 * result.error["var"]


@long
def test_a_burst_of_noise_at_a_wall_is_in_the_value():
    model = model_of(
        diffusion=lambda self, t, x, mu: 2.0 * on_day_300(t), boundary=lambda self: mv.Absorb(0.0)
    )
    result = mv.expectation(
        model, mv.PointMass(1.0), lambda t, mu: mu.absorbed(), t0=-35, t1=365, key=KEY, atol=0.005
    )
    assert abs(result.value - 0.317311) < 1.5 * result.error


def pieces_of(forcing, t0, t1):
    model = model_of(local_drift=lambda self, t, x: forcing(t) - x)
    return time_pieces(model, ModelInfo.of(model, ()), Frame((), np.float32), t0, t1)


@settings(max_examples=8)
@given(
    clock=st.floats(1e-6, 1e6),
    start=st.floats(0.01, 0.9),
    width=st.floats(1e-5, 0.05),
    size=st.floats(1e-12, 1e12),
)
def test_pieces_end_where_a_pulse_does_in_any_units(clock, start, width, size):
    on, off = np.float32([clock * start, clock * (start + width)])
    pieces = pieces_of(lambda t: size * (jnp.cos(t / clock) + (t >= on) * (t < off)), 0.0, clock)
    assert [piece.t0 for piece in pieces] == [0, on, off]
    assert [piece.t1 for piece in pieces] == [on, off, clock]


@pytest.mark.parametrize("forcing", [jnp.sin, jnp.abs, lambda t: t, lambda t: jnp.floor(300 * t)])
def test_a_slow_forcing_is_not_cut_nor_a_fine_table_of_one(forcing):
    assert pieces_of(forcing, -1.0, 2.0) == [(-1, 2, 4)]


def test_thousands_of_pulses_get_even_steps_that_meet_them():
    (piece,) = pieces_of(lambda t: t % 1 < 0.25, 0.0, 4096.0)
    assert piece.dt_at(32) == pytest.approx(0.25, rel=0.05)


def test_a_forcing_that_is_too_fine_for_any_steps_warns():
    with pytest.warns(mv.AccuracyWarning, match="too fine for the steps.*shorter t1"):
        pieces_of(lambda t: t % 1 < 0.02, 0.0, 4096.0)
    assert len(pieces_of(lambda t: t % 1 < 0.02, 0.0, 10.0)) == 20
