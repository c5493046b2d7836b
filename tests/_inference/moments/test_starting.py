"""Starts that are far off, for clouds. Their laws are those of an OU process, in other units."""

import jax
import numpy as np
import pytest
import tracks
from hypothesis import given, settings
from hypothesis import strategies as st
from support import KEY
from tracks import OU

import mvjax as mv
from mvjax._inference.common.parameters import Parameters
from mvjax._inference.guessing.from_clouds import guess_from_clouds

long = pytest.mark.long
TS = np.array([0, 0.1, 0.3, 0.6, 1.2])


def snapshots(unit, origin, size=1000):
    rng = np.random.default_rng(0)
    clouds = [rng.normal(np.exp(-2 * t), np.sqrt(1 / 16 + 0.1 * np.exp(-4 * t)), size) for t in TS]
    return mv.Snapshots(TS, [origin + unit * cloud for cloud in clouds])


def stationary(unit, origin):
    return mv.Stationary(np.random.default_rng(0).normal(origin, unit / 4, 2000))


def followed(unit, origin):
    return tracks.linear_tracks(tracks.of_ou(2, origin, unit / 2), 0.1 * np.arange(12), 200, 0)


FAR = st.sampled_from([0.0, 1e-6, 1.0, 1e6])


@long
@settings(max_examples=30)
@given(k=FAR, level=FAR, sigma=FAR, unit=st.sampled_from([1e-5, 1.0, 1e5]))
def test_the_guess_is_of_the_right_size(k, level, sigma, unit):
    parameters = Parameters(OU(k, level, sigma), ["k", "level", "sigma"], [], {})
    with jax.enable_x64():
        found = guess_from_clouds(parameters, TS, snapshots(unit, 5 * unit).clouds).theta
    assert [found[0], found[1] / unit - 4, abs(found[2]) / unit] == pytest.approx([2, 1, 0.5], 0.2)


def test_the_guess_from_a_stationary_sample():
    parameters = Parameters(OU(2.0, 0.0, 0.0), ["level", "sigma"], [], {})
    with jax.enable_x64():
        found = guess_from_clouds(parameters, np.zeros(1), stationary(1e4, 5e4).clouds).theta
    assert found - [5e4, 0] == pytest.approx([0, 5e3], abs=300)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("made", "start", "names", "unit", "origin"),
    [
        pytest.param(snapshots, OU(1.0, 0.0, 1.0), "k level sigma", 1e4, 5e4, marks=long),
        pytest.param(snapshots, OU(0.0, 0.0, 0.0), "k level sigma", 1e-5, 0, marks=long),
        pytest.param(snapshots, OU(1e5, 1e5, 1e5), "k level sigma", 1, 0, marks=long),
        pytest.param(stationary, OU(2.0, 0.0, 1.0), "level sigma", 1e4, 5e4, marks=long),
        pytest.param(stationary, OU(1e-4, 0.0, 5e3), "k level", 1e4, 0, marks=long),
        pytest.param(followed, OU(1.0, 0.0, 1.0), "k level sigma", 1e4, 5e4, marks=long),
    ],
)
def test_a_far_start_finds_the_answer(made, start, names, unit, origin):
    fit = mv.fit(start, made(unit, origin), params=names.split(), method="moments", n=4000, key=KEY)
    truth = {"k": 2, "level": origin, "sigma": unit / 2}
    assert fit.converged
    for name, value in fit.params.items():
        assert abs(value - truth[name]) < 4 * fit.stderr[name] < (1 if name == "k" else unit / 4)


@long
def test_a_model_that_stands_still_is_no_fit_to_a_stationary_sample():
    names = ["k", "level", "sigma"]
    with pytest.warns(UserWarning, match="tell apart: k, sigma"):
        found = mv.fit(
            OU(0.0, 0.0, 0.0), stationary(1e4, 5e4), params=names, n=4000, key=KEY
        ).params
    assert found["level"] == pytest.approx(5e4, abs=300)
    assert found["sigma"] ** 2 / (2 * found["k"]) == pytest.approx(2500**2, rel=0.15)


@long
def test_a_plateau_is_no_convergence():
    class Saturating(mv.Model):
        reach: float = 1e3

        def local_drift(self, t, x):
            return 2 * (jax.numpy.exp(-((self.reach + 57) ** 2)) * 3 - x)

        def diffusion(self, t, x, mu):
            return 0.5

    with pytest.warns(UserWarning, match="stalled") as caught:
        fit = mv.fit(Saturating(), snapshots(1, 2, 200), params=["reach"], n=1000, key=KEY)
    assert not fit.converged
    assert not any("data cannot" in str(w.message) for w in caught)


def test_nor_is_a_plateau_of_the_likelihood():
    class Saturating(OU):
        def local_drift(self, t, x):
            return 2 * (jax.numpy.exp(-((self.level + 57) ** 2)) * 3 - x)

    with pytest.warns(UserWarning, match="stalled") as caught:
        fit = mv.fit(Saturating(level=1e3), followed(1, 2), params=["level"], key=KEY)
    assert not fit.converged
    assert not any("data cannot" in str(w.message) for w in caught)
