"""Stratonovich noise obeys the ordinary chain rule."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import EULER_FIRST, KEY, assert_mean, model_of, name_of

import mvjax as mv


class Turning(mv.StratonovichModel):
    """A Brownian motion on the circle."""

    def diffusion(self, t, x, mu):
        return jnp.array([[-x[1]], [x[0]]])


@pytest.mark.parametrize(
    "scheme",
    EULER_FIRST,
    ids=name_of,
)
def test_a_rotation_keeps_the_radius(scheme):
    x0 = mv.PointMass([1.0, 0.0])
    x = mv.solve(Turning(), x0, n=20_000, t1=1, dt=2**-7, scheme=scheme, key=KEY).final
    assert_mean(x, [np.exp(-0.5), 0], bias=0.002)
    assert_allclose(np.square(x).sum(axis=1).mean(), 1, atol=0.008)


def test_diagonal_and_common_noise_both_count():
    class Growing(mv.StratonovichModel):
        def diffusion(self, t, x, mu):
            return jnp.array([0.3, 0.6]) * x

        def common_diffusion(self, t, x, mu):
            return 0.5 * x

    x = mv.solve(Growing(), np.ones((1, 2)), t1=1, dt=2**-7, replicas=20_000, key=KEY).final
    assert_mean(np.log(x[:, 0]), [0, 0], bias=0.001)


def test_what_would_be_wrong_is_said():
    class Herding(mv.StratonovichModel):
        def common_diffusion(self, t, x, mu):
            return mu.mean()

    with pytest.raises(ValueError, match="Itô's form"):
        mv.solve(Herding(), np.ones(2), t1=1, dt=1, key=KEY)
    with pytest.warns(UserWarning, match="mv.StratonovichModel"):
        model_of(stratonovich=True)
