"""Rates that depend on the state, several sources, and infinite activity."""

import numpy as np
import pytest
from scipy import special
from support import KEY, SCHEMES, Levy, assert_mean, name_of

import mvjax as mv

U = np.array([0.5, 1.0, 3.0, 8.0])


class Driven(mv.Model):
    measure: object

    def levy_measure(self):
        return self.measure

    def jump(self, t, x, mu, z):
        return z


def assert_exponent(measure, exponent, **options):
    """The characteristic function at time 1 is exp(exponent)."""
    x = mv.solve(Driven(measure), np.zeros(50_000), t1=1, dt=0.25, key=KEY, **options).final
    waves = np.exp(1j * U * np.asarray(x)[:, None])
    assert_mean(waves.real, np.exp(exponent).real)
    assert_mean(waves.imag, np.exp(exponent).imag)


def test_a_constant_function_is_a_constant_rate():
    measure = mv.CompoundPoisson(lambda t, x, mu: 1.5, mv.PointMass(0.4), bound=4.0)
    assert_exponent(measure, 1.5 * (np.exp(0.4j * U) - 1 - 0.4j * U))


@pytest.mark.parametrize("scheme", SCHEMES[:2], ids=name_of)
def test_sources_are_independent(scheme):
    measure = (
        mv.CompoundPoisson(1.0, mv.Normal(0.2, 0.3)),
        mv.CompoundPoisson(0.5, mv.Exponential(0.5), compensated=False),
    )
    exponent = np.exp(0.2j * U - 0.045 * U**2) - 1 - 0.2j * U + 0.5 * (1 / (1 - 0.5j * U) - 1)
    assert_exponent(measure, exponent, scheme=scheme)


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_tempered_stable_has_its_characteristic_function(alpha):
    def side(intensity, decay, u):
        bracket = (decay - 1j * u) ** alpha - decay**alpha + 1j * u * alpha * decay ** (alpha - 1)
        return intensity * special.gamma(-alpha) * bracket

    measure = mv.TemperedStable([0.1, 0.3], [2.0, 4.0], alpha, cutoff=0.02)
    assert_exponent(measure, side(0.1, 2, -U) + side(0.3, 4, U))


def test_variance_gamma_has_its_characteristic_function():
    measure = mv.VarianceGamma(0.3, 0.5, -0.2, compensated=False)
    assert_exponent(measure, -np.log(1 + 0.2j * 0.5 * U + 0.09 * 0.5 * U**2 / 2) / 0.5)


def test_a_rate_that_depends_on_the_law_keeps_weak_order_two():
    """With the rate x / 2 + E x / 2 and unit jumps, the mean is e^t."""
    measure = mv.CompoundPoisson(
        lambda t, x, mu: (x + mu.mean()) / 2, mv.PointMass(1.0), compensated=False, bound=15.0
    )
    options = {"t1": 1, "dt": 2**-3, "replicas": 16, "scheme": mv.TamedWeak2(), "key": KEY}
    means = mv.solve(Driven(measure), np.ones(10_000), **options).final.mean(axis=1)
    assert_mean(means, np.e, bias=0.005)  # Euler's bias is 0.15.


def test_a_rate_above_its_bound_raises():
    class Rising(Levy):
        def levy_measure(self):
            return mv.CompoundPoisson(lambda t, x, mu: t, mv.Normal(), bound=1.0)

    with pytest.raises(mv.SimulationError, match="exceeded the declared bound"):
        mv.solve(Rising(), [0.0], t1=2, dt=0.25, key=KEY)
