"""One step of each scheme, against its formula in NumPy on the same noise."""

import jax.numpy as jnp
import numpy as np
import pytest
from noise_path import DT, ONE_STEP, RATE, T0, brownian, counts, jump_times
from numpy.testing import assert_allclose
from support import Hard, assert_mean

import mvjax as mv

pytestmark = [pytest.mark.unchecked, pytest.mark.usefixtures("x64")]
X = np.array([-1.2, -0.4, 0.0, 0.3, 0.9, 1.4, 6.0, -9.0])  # The last two are tamed hard.


def b1(t, x):
    return t - x**3


def b2(t, x, m):
    return 0.3 * (1 + t) * m


def g(t, x, m):
    return 1 + t * x + 0.05 * x**2 + 0.2 * m


def slope_of_g(t, x):
    return t + 0.1 * x


def gamma(t, x, m):
    return 0.5 * (t - 0.2 * x + 0.1 * m)


class Everything(mv.Model):
    """Each coefficient depends on t, and on x or the law. The noise's depend on all three."""

    growth = 2

    def local_drift(self, t, x):
        return b1(t, x)

    def mean_field_drift(self, t, x, mu):
        return b2(t, x, mu.expect(jnp.abs))

    def diffusion(self, t, x, mu):
        return g(t, x, mu.expect(jnp.abs))

    def levy_measure(self):
        return mv.CompoundPoisson(RATE, mv.PointMass(2.0))

    def jump(self, t, x, mu, z):
        return gamma(t, x, mu.expect(jnp.abs)) * z / 2


def law(x):
    return np.abs(x).mean()


def drift(t, x, m, tame):
    return tame(b1(t, x), x) + b2(t, x, m) - RATE * gamma(t, x, m)


def safeguard_for(h):
    return lambda b, x: b / np.maximum(h * 3 * x**2 / 1.5, 1)


def stepped(scheme, h=DT):
    return mv.solve(Everything(), X, scheme=scheme, **ONE_STEP | {"t1": T0 + h}).final


@pytest.mark.parametrize("h", [DT, 0.6 * DT], ids=["whole", "cut short"])
def test_tamed_euler(h):
    m, (dw,), (count,) = law(X), brownian(X, [T0 + h]), counts(X, [T0 + h])
    assert count.max() > 1
    pull = drift(T0, X, m, lambda b, x: b / (1 + np.sqrt(DT) * x**2))
    expected = X + pull * h + g(T0, X, m) * dw + gamma(T0, X, m) * count
    assert_allclose(stepped(mv.TamedEuler(), h), expected, atol=1e-9)


def test_tamed_weak2():
    half, middle = DT / 2, T0 + DT / 2
    (dw,), (early, total) = brownian(X, [T0 + DT]), counts(X, [middle, T0 + DT])
    assert min(early.max(), (total - early).max()) > 1

    def midpoint(t, x):
        y = x + half / 2 * drift(t, x, law(x), safeguard_for(half))
        return x + half * drift(t + half / 2, y, law(y), safeguard_for(half))

    def jumped(x, m, count):
        for k in range(count.max()):
            x = x + gamma(middle, x, m) * (k < count)
        return x

    x = midpoint(T0, X)
    m = law(x + g(middle, x, law(x)) * dw / np.sqrt(2) + gamma(middle, x, law(x)) * early)
    x = jumped(x, m, early)
    level = g(middle, x, m)
    x += level * (dw + slope_of_g(middle, x) * (dw**2 - DT) / 2 + level * 0.1 * dw * DT / 4)
    expected = midpoint(middle, jumped(x, m, total - early))
    assert_allclose(stepped(mv.TamedWeak2()), expected, atol=1e-9)


def test_tamed_milstein():
    m, expected = law(X), []
    for i, times in enumerate(jump_times(X)):
        x, ts = X[i], [T0, *times, T0 + DT]
        for t, h, dw in zip(ts, np.diff(ts), np.diff(brownian(X, ts)[:, i]), strict=False):
            x += gamma(t, x, m) * (t > T0)
            noise = g(t, x, m) * (dw + slope_of_g(t, x) * (dw**2 - h) / 2)
            x += drift(t, x, m, safeguard_for(DT)) * h + noise
        expected.append(x)
    assert_allclose(stepped(mv.TamedMilstein()), expected, atol=1e-4)


def test_tamed_weak2_gives_two_brownian_motions_a_random_area():
    class Twisted(mv.Model):
        def diffusion(self, t, x, mu):
            return jnp.stack([gs[0] @ x, gs[1] @ x], axis=1)

    # A copy, as JAX keeps the float32 form of any array that another test has used.
    x, gs = np.resize([1.0, 2.0], (2000, 2)), np.array([Hard.G1, Hard.G2])
    (dw,) = brownian(x, [T0 + DT])
    twice = dw[:, :, None] * dw[:, None] - DT * np.eye(2)
    plain = x + dw @ (gs @ x[0]) + np.einsum("kab,jbc,c,njk->na", gs, gs, x[0], twice) / 2
    area = (Hard.G2 @ Hard.G1 - Hard.G1 @ Hard.G2) @ x[0] * DT / 2
    signs = (mv.solve(Twisted(), x, scheme=mv.TamedWeak2(), **ONE_STEP).final - plain) / area
    assert_allclose(signs, np.sign(signs[:, [0, 0]]), atol=1e-8)
    assert_allclose(signs**2, 1)
    assert_mean(signs[:, :1] * np.c_[np.ones(len(x)), dw, dw.prod(axis=1)], 0)
