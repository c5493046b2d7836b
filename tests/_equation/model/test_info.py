"""`ModelInfo` against models whose structure can be read off."""

import dataclasses

import jax.numpy as jnp
import pytest
from support import Hard, Levy, model_of

import mvjax as mv
from mvjax._equation.model.info import ModelInfo


def flags(info):
    return {field.name for field in dataclasses.fields(info) if getattr(info, field.name) is True}


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (mv.Model(), set()),
        (Levy(), {"has_diffusion"}),
        (model_of(local_drift=lambda self, t, x: jnp.sin(t)), {"depends_on_time"}),
        (
            model_of(diffusion=lambda self, t, x, mu: x),
            {"has_diffusion", "diffusion_depends_on_x"},
        ),
        (
            model_of(diffusion=lambda self, t, x, mu: mu.var()),
            {"has_diffusion", "noise_depends_on_law"},
        ),
        (
            model_of(common_diffusion=lambda self, t, x, mu: mu.mean()),
            {"has_common_noise", "common_noise_depends_on_law"},
        ),
    ],
)
def test_only_what_a_model_has_is_set(model, expected):
    assert flags(ModelInfo.of(model, ())) == expected


def test_a_matrix_of_noise():
    info = ModelInfo.of(Hard(), (2,))
    assert info.brownian_shape == (2,)
    assert info.jumps_depend_on_x
    assert "mean" in info.measure.calls
    assert not info.measure.sums_over_pairs


def test_an_expectation_that_depends_on_x_is_a_sum_over_pairs():
    model = model_of(mean_field_drift=lambda self, t, x, mu: mu.expect(lambda y: jnp.sin(y - x)))
    assert ModelInfo.of(model, ()).measure.sums_over_pairs


def test_walls_are_known_by_their_kind():
    info = ModelInfo.of(model_of(boundary=lambda self: mv.Absorb(0.0, None)), ())
    assert info.has_wall(mv.Absorb)
    assert not info.has_wall(mv.Reflect, mv.Reset)
