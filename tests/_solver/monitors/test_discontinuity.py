"""Between reflecting walls, Stratonovich noise g has a density in proportion to 1 / g."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from support import KEY, assert_mean, only_finding

import mvjax as mv


class Layers(mv.StratonovichModel):
    g: object
    unit: float = 1.0

    def diffusion(self, t, x, mu):
        return self.unit * self.g(x / self.unit)

    def boundary(self):
        return mv.Reflect(-self.unit, self.unit)


def run(model, shape=(), **options):
    x0 = mv.Uniform(np.full(shape, -model.unit), np.full(shape, model.unit))
    return mv.solve(model, x0, key=KEY, **{"n": 500, "t1": 1, "dt": 2**-10} | options)


def two_layers(x):
    return jnp.where(x < 0, 0.5, 1.5)


@given(unit=st.sampled_from([1e-8, 1.0, 1e9]))
def test_a_jump_in_the_noise_warns_with_its_size(unit):
    _, finding = only_finding("discontinuity", run, Layers(two_layers, unit))
    assert finding.size == pytest.approx(1 - 0.5 / 1.5, rel=1e-4)


@pytest.mark.long
def test_it_is_found_in_one_coordinate_of_several_on_a_slope():
    only_finding(
        "discontinuity", run, Layers(lambda x: (1 + x / 4).at[2].add(0.2 * (x[2] > 0.3))), (3,)
    )


@pytest.mark.long
def test_smoothed_as_it_advises_the_law_is_right():
    width = 0.1
    sol = run(
        Layers(lambda x: 1 + jnp.tanh(x / width) / 2), n=20_000, t1=5, dt=(width / 1.5) ** 2 / 10
    )
    left, right = (quad(lambda x: 1 / (1 + np.tanh(x / width) / 2), a, a + 1)[0] for a in (-1, 0))
    assert_mean(sol.final < 0, left / (left + right), bias=0.005)


@pytest.mark.long
@pytest.mark.parametrize(
    "g",
    [
        lambda x: jnp.array([two_layers(x[1]), two_layers(x[0])]),
        lambda x: 0.5 + jnp.sqrt(jnp.abs(x)),
        lambda x: jnp.where(x > 1, 0.0, 1.0),
    ],
    ids=["across the noise", "a cusp", "beyond the wall"],
)
def test_a_jump_that_needs_no_correction_raises_no_alarm(g):
    assert run(Layers(g), (2,)).accurate
