"""Densities against closed forms, at given parameters."""

import jax.numpy as jnp
import numpy as np
import pytest
import tracks

import mvjax as mv
from mvjax._inference.common.parameters import Parameters
from mvjax._inference.densities.likelihood import Likelihood, Resolution
from mvjax._inference.densities.observations import points_of

pytestmark = pytest.mark.usefixtures("x64")


def terms(model, data, resolution, calls=()):
    parameters, points = Parameters(model, ["sigma"], [], {}), points_of(data, model, None)
    options = {"noisy": False, "calls": set(calls), "hidden": None}
    likelihood = Likelihood(parameters.apply, parameters.start, points, **options)
    surroundings = likelihood.surroundings(parameters.start, np.zeros(1), resolution.steps)
    return likelihood.terms(surroundings, resolution)


def from_one_point(start, gap, ends):
    return mv.Tracks([0, gap], np.transpose([start + 0 * ends, ends]))


def divergence(true, logs, ends):
    """Kullback and Leibler's, from densities on an even grid. The mass must be 1 too."""
    assert np.trapezoid(np.exp(logs), ends) == pytest.approx(1, abs=5e-3)
    return np.trapezoid(true * (np.log(true.clip(1e-300)) - logs) - true + np.exp(logs), ends)


def test_the_sum_over_paths_has_a_square_roots_skew():
    ends = np.linspace(1e-3, 2.5, 400)
    found = terms(tracks.Root(), from_one_point(0.3, 0.3, ends), Resolution(8, 4))
    true = tracks.root_law(0.3, 0.3).pdf(ends)
    assert divergence(true, found.log, ends) < 2e-3


@pytest.mark.long
def test_the_sum_over_paths_crosses_a_barrier():
    """Against the exponential of the generator on a fine grid."""
    x, dx = np.linspace(-2.5, 2.5, 501, retstep=True)
    drift = 2 * (x - x**3)
    up, down = 0.5 / dx**2 + drift / (2 * dx), 0.5 / dx**2 - drift / (2 * dx)
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    true = tracks.linalg.expm(0.5 * generator)[np.abs(x - 0.3).argmin()] / dx
    found = terms(tracks.Well(), from_one_point(0.3, 0.5, x), Resolution(16, 8))
    assert divergence(true, found.log, x) < 5e-4


class Marked(tracks.Jumping):
    marks: mv.Law = mv.Normal(0.0, 0.6)

    def levy_measure(self):
        return mv.CompoundPoisson(self.rate, self.marks, compensated=False)


@pytest.mark.parametrize(
    ("marks", "characteristic", "gap", "most"),
    [
        (mv.Normal(0.3, 0.6), lambda u: np.exp(0.3j * u - 0.18 * u**2), 0.5, 2e-4),
        pytest.param(
            mv.Laplace(0.0, 0.5), lambda u: 1 / (1 + u**2 / 4), 0.2, 2e-4, marks=pytest.mark.long
        ),
        pytest.param(
            mv.Exponential(0.5), lambda u: 1 / (1 - 0.5j * u), 0.2, 2e-4, marks=pytest.mark.long
        ),
        pytest.param(mv.Discrete([-1.0, 1.0]), np.cos, 0.2, 5e-4, marks=pytest.mark.long),
    ],
)
def test_jumps_against_the_characteristic_function(marks, characteristic, gap, most):
    ends, u, ages = np.linspace(-6, 7, 900), np.linspace(0, 60, 1500), np.linspace(0, gap, 200)
    jumps = 1.5 * np.trapezoid(characteristic(np.outer(u, np.exp(-2 * ages))) - 1, ages)
    exponent = jumps + 1j * u * np.exp(-2 * gap) + u**2 * np.expm1(-4 * gap) / 32
    true = np.trapezoid(np.exp(exponent - 1j * np.outer(ends, u)).real, u).clip(0) / np.pi
    found = terms(Marked(marks=marks), from_one_point(1.0, gap, ends), Resolution())
    assert divergence(true, found.log, ends) < most
    mean = np.trapezoid(true * ends, ends)
    assert found.mean[0, 0] + ends[0] == pytest.approx(mean, abs=1e-3)
    assert found.var[0, 0] == pytest.approx(np.trapezoid(true * (ends - mean) ** 2, ends), rel=5e-3)


def test_the_mean_field_moves_between_coarse_points():
    data = tracks.herding_tracks(np.array([0, 0.4, 0.5, 1.3]), 50, 0)
    found = terms(tracks.Herding(), data, Resolution(32), ["mean"])
    mean, gaps = data.xs.mean(axis=0)[:-1], np.diff(data.ts)
    ahead = mean * np.exp(-2 * gaps) + (data.xs[:, :-1] - mean) * np.exp(-3.5 * gaps)
    np.testing.assert_allclose(found.mean[0], (ahead - data.xs[:, 1:]).ravel(), atol=4e-3)


@pytest.mark.long
def test_a_variance_in_the_law_grows_between_points():
    class Spreading(mv.Model):
        sigma: float = 1.0

        def diffusion(self, t, x, mu):
            return self.sigma * jnp.sqrt(mu.var())

    xs = np.random.default_rng(0).normal(size=(40, 2))
    found = terms(Spreading(), mv.Tracks([0, 0.5], xs), Resolution(16), ["var"])
    np.testing.assert_allclose(found.var, xs[:, 0].var() * np.expm1(0.5), rtol=2e-3)
