"""A mistake in a model gets an error that names the cause and the fix."""

import jax.numpy as jnp
import pytest
from support import KEY, Levy

import mvjax as mv


def model_with(**methods):
    return type("Mine", (mv.Model,), methods)()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"local_drift": lambda s, t, x: jnp.ones(3)}, r"local_drift returned shape \(3,\)"),
        ({"diffusion": lambda s, t, x, mu: jnp.ones((2, 2))}, r"a \(1, m\) matrix"),
        ({"local_drift": lambda s, t, x: None}, "return statement"),
        ({"difusion": lambda s, t, x, mu: 1.0}, "Did you mean diffusion"),
        ({"drift": lambda s, t, x: 1.0}, "Did you mean local_drift"),
        ({"grwoth": 2}, "Did you mean growth"),
        ({"diffusion": lambda s, x: 1.0}, r"diffusion\(self, t, x, mu\)"),
        ({"jump": lambda s, t, x, mu, z: z}, "jump but not levy_measure"),
        ({"levy_measure": lambda s: None}, "levy_measure but not jump"),
        ({"levy_measure": lambda s: 1.0, "jump": Levy.jump}, "Return a Lévy measure"),
    ],
)
def test_bad_models(methods, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mv.solve(model_with(**methods), [0.0, 1.0], t1=1, dt=0.5, key=KEY)
