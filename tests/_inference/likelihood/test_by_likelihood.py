"""Fits to tracks, against the exact maximum of Kalman's likelihood where there is one."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import tracks
from support import KEY
from tracks import OU, Jumping, Spring, exact_maximum, kalman, linear_tracks, of_ou, of_spring

import mvjax as mv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
long = pytest.mark.long

TS = 0.1 * np.arange(30)
UNEVEN = np.cumsum(np.random.default_rng(0).exponential(0.4, 20))
NAMES = ["k", "level", "sigma"]


def fitted(model, data, **options):
    names = [field.name for field in dataclasses.fields(model)]
    return mv.fit(model, data, key=KEY, **{"params": names} | options)


def assert_exact(fit, log_likelihood, start, unit=1.0, origin=0.0):
    best, errors = exact_maximum(log_likelihood, start)
    found, stderr = (np.array([*part.values()]) for part in (fit.params, fit.stderr))
    assert fit.converged
    assert fit.approximation is None
    np.testing.assert_array_less(np.abs((found - origin) / unit - best), 0.05 * errors)
    np.testing.assert_allclose(stderr / unit, errors, rtol=0.15)


def assert_near(fit, truth):
    assert fit.converged
    assert fit.misfit < 3
    for name, value in fit.params.items():
        true = getattr(truth, name)
        assert abs(value - true) < 4 * fit.stderr[name] < (abs(true) or 1), fit


@pytest.mark.parametrize(
    ("start", "x", "origin", "t"),
    [
        (OU(1.0, 0.0, 1.0), 1e4, 5e4, 1),
        (OU(0.0, 0.0, 0.0), 1e-6, 0, 1e3),
        (OU(1.0, 0.0, 1.0), 1, 5e6, 1),
        pytest.param(OU(1e5, -1e7, 1e6), 1, 0, 1, marks=long),
    ],
)
def test_any_start_in_any_units_finds_the_exact_maximum(start, x, origin, t):
    data = linear_tracks(of_ou(), UNEVEN, 100, 0)
    fit = fitted(start, mv.Tracks(t * data.ts, origin + x * data.xs), positive=["k", "sigma"])
    unit, origins = np.array([1 / t, x, x / t**0.5]), np.array([0, origin, 0])
    assert_exact(fit, lambda p: kalman(of_ou(*p), data), [2, 0, 0.5], unit, origins)
    value = kalman(of_ou(*([*fit.params.values()] - origins) / unit), data) - 1900 * np.log(x)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-4)
    assert fit.aic == pytest.approx(6 - 2 * value, abs=1e-3)
    assert np.isnan(fit.residuals).sum(axis=0).tolist() == [100] + [0] * 19
    assert np.nanstd(fit.residuals) == pytest.approx(1, abs=1e-3)


def test_measurement_noise_is_noticed_given_or_fitted():
    data = linear_tracks(of_ou(), TS, 200, 0, noise=0.06)
    with pytest.warns(mv.AccuracyWarning, match="measurement noise.*observation_noise='fit'"):
        naive = fitted(OU(), data)
    given, fit = (fitted(OU(), data, observation_noise=noise) for noise in (0.06, "fit"))
    assert_exact(given, lambda p: kalman(of_ou(*p), data, 0.06), [2, 0, 0.5])
    assert_exact(fit, lambda p: kalman(of_ou(*p[:3]), data, p[3]), [2, 0, 0.5, 0.06])
    assert fit.observation_noise == fit.params["observation_noise"]
    assert fit.aic < naive.aic - 10
    assert mv.plots.autocorrelation(naive).containers[1][0].get_height() < -0.04
    assert mv.plots.residuals(fit).lines[-3].get_ydata() == pytest.approx(0, abs=0.25)


def test_noise_that_is_not_there_ends_at_its_bound():
    walk = np.random.default_rng(0).normal(size=(50, 31))
    xs = (walk[:, 1:] + 0.07 * walk[:, :-1]).cumsum(axis=1)  # The opposite of what noise does.
    fit = fitted(OU(0.0), mv.Tracks(TS, xs), params=["sigma"], observation_noise="fit")
    assert fit.converged
    assert fit.at_bound == ("observation_noise",)
    assert fit.params["sigma"] == pytest.approx(np.sqrt(np.mean(np.diff(xs) ** 2) / 0.1), rel=2e-3)


@pytest.mark.parametrize("as_nan", [False, pytest.param(True, marks=long)])
def test_a_hidden_velocity(as_nan):
    data = linear_tracks(of_spring(), TS, 100, 0, noise=0.01)
    seen = mv.Tracks(TS, np.stack([data.xs, np.nan * data.xs], axis=-1)) if as_nan else data
    options = {"observation_noise": "fit", "observed": None if as_nan else [0]}
    fit = fitted(Spring(1e4, 0.0, 1e-3), seen, **options)
    assert_exact(fit, lambda p: kalman(of_spring(*p[:3]), data, p[3], True), [4, 1.5, 0.7, 0.01])
    *found, noise = fit.params.values()
    assert fit.log_likelihood == pytest.approx(kalman(of_spring(*found), data, noise), abs=0.5)


def test_jumps_from_a_start_at_zero():
    data = tracks.jumping_tracks(TS, 60, 0)
    fit = fitted(Jumping(0.0, 0.0, 0.0, 0.0, 0.0), data)
    assert_near(fit, Jumping())
    assert "approximate" in repr(fit)
    with pytest.warns(UserWarning, match="does not describe the data"):
        assert fitted(OU(), data).aic > fit.aic + 100


@long
def test_jumps_that_lean_the_other_way_than_the_start():
    class Kicked(Jumping):
        def levy_measure(self):
            return mv.CompoundPoisson(self.rate, mv.PointMass(self.size), compensated=False)

    data = tracks.jumping_tracks(TS, 100, 0, lambda rng, n: np.full(n, -0.7))
    assert_near(fitted(Kicked(1.0, 0.0, 1.0, 1.0, 1.0), data), Kicked(size=-0.7))


@long
def test_a_mean_field_with_tracks_that_come_and_go_at_their_own_times():
    rng, data = np.random.default_rng(0), tracks.herding_tracks(0.004 * np.arange(600), 400, 0)
    kept = np.sort([rng.choice(300, 12, False) + rng.integers(300) * (k % 2) for k in range(400)])
    own = mv.Tracks(data.ts[kept], np.take_along_axis(data.xs, kept, 1))
    assert_near(fitted(tracks.Herding(1.0, 1.0, 1.0, 0.0), own), tracks.Herding())


@long
def test_a_mean_field_of_hidden_velocities():
    class Flock(mv.Model):
        coupling: float = 2.0
        friction: float = 0.4
        sigma: float = 0.6

        def mean_field_drift(self, t, x, mu):
            return jnp.array([x[1], self.coupling * (mu.mean()[1] - x[1]) - self.friction * x[1]])

        def diffusion(self, t, x, mu):
            return jnp.array([0.0, self.sigma])

    options = {"n": 300, "t1": TS[-1], "dt": 0.1 / 32, "save_at": TS, "scheme": mv.TamedWeak2()}
    xs = mv.solve(Flock(), mv.Normal([0.0, 2.0], 0.5), key=KEY, **options).xs
    assert_near(fitted(Flock(1.0, 1.0, 1.0), mv.Tracks(TS, xs[..., 0].T), observed=0), Flock())


@long
@pytest.mark.parametrize("sigma", [0.8, 1.6], ids=["smooth", "touching 0"])
def test_a_square_root_at_coarse_sampling(sigma):
    data = tracks.root_tracks(3 * TS, 200, 0, sigma)
    fit = fitted(tracks.Root(1.0, 1.0, 1.0), data)
    assert_near(fit, tracks.Root(sigma=sigma))
    if sigma < 1:
        at_the_truth = tracks.root_law(data.xs[:, :-1], 0.3).logpdf(data.xs[:, 1:]).sum()
        assert fit.log_likelihood == pytest.approx(at_the_truth, abs=10)


@long
def test_a_nonlinear_filter_says_so_and_its_bias_is_removed():
    fit = fitted(tracks.Well(), tracks.well_tracks(3 * TS, 400, 0, 0.15), observation_noise=0.15)
    assert_near(fit, tracks.Well())
    assert "Gaussian filter" in fit.approximation
    assert "removed" in repr(fit)


@long
def test_a_hidden_volatility_warns():
    class Volatile(mv.Model):
        sigma: float = 0.5

        def diffusion(self, t, x, mu):
            return jnp.array([self.sigma * jnp.exp(x[1]), 0.1])

    with pytest.warns(mv.AccuracyWarning, match="coordinate 1 only sets the size of the noise"):
        fitted(Volatile(), linear_tracks(of_ou(0.01), TS, 20, 0), observed=0)


@long
def test_a_network_learns_the_drift_from_tracks():
    class Learnt(mv.Model):
        net: eqx.nn.MLP

        def local_drift(self, t, x):
            return self.net(x)

        def diffusion(self, t, x, mu):
            return 0.5

    net = eqx.nn.MLP("scalar", "scalar", 4, 1, activation=jax.nn.softplus, key=KEY)
    with pytest.warns(UserWarning, match="cannot fix or tell apart: net"):
        fit = fitted(Learnt(net), linear_tracks(of_ou(), TS, 300, 0))
    x = jnp.array([-0.3, 0.0, 0.3])
    assert fit.converged
    np.testing.assert_allclose(jax.vmap(fit.params["net"])(x), -2 * x, atol=0.1)


def test_what_the_data_cannot_fix_is_named():
    xs = np.random.default_rng(3).normal(0, 0.25, (100, 30))
    with pytest.warns(UserWarning, match="cannot fix or tell apart: k, sigma"):
        fit = fitted(OU(1e3, 0.0, 10.0), mv.Tracks(TS, xs), bounds={"k": (500, None)})
    assert fit.params["sigma"] ** 2 / (2 * fit.params["k"]) == pytest.approx(xs[:, 1:].var(), 1e-3)


def test_a_search_that_is_cut_short_has_not_converged():
    with pytest.warns(UserWarning, match="did not converge.*max_steps"):
        fit = fitted(
            OU(), linear_tracks(of_ou(), 10 * TS, 900, 0, 0.1), max_steps=1, observation_noise="fit"
        )
    assert not fit.converged


def test_a_dataframe_is_read_as_a_file_would_be():
    data = linear_tracks(of_ou(), TS, 5, 0)
    frame = pd.DataFrame({"id": np.repeat(range(5), 30), "t": np.tile(TS, 5), "x": data.xs.ravel()})
    moves = data.xs[:, 1:] - np.exp(-0.2) * data.xs[:, :-1]
    sigma = np.sqrt(4 * np.mean(moves**2) / -np.expm1(-0.4))
    assert fitted(OU(), frame, params="sigma").params["sigma"] == pytest.approx(sigma, rel=1e-4)


@long
def test_a_model_for_float32_alone_falls_back_on_moments():
    class Single(OU):
        def diffusion(self, t, x, mu):
            return jax.lax.cond(x < 99, lambda: self.sigma + 0 * x, lambda: np.float32(1))

    fit = fitted(Single(1.5), linear_tracks(of_ou(), TS[:8], 200, 0), params=["k"], n=2000)
    assert (fit.method, fit.log_likelihood, fit.aic) == ("moments", None, None)
    assert_near(fit, OU())
    assert len(mv.plots.residuals(fit).lines[0].get_ydata()) == len(fit.residuals)


class Walled(OU):
    def boundary(self):
        return mv.Reflect(low=-9.0)


DATA = linear_tracks(of_ou(), TS, 3, 0)


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (OU(), DATA, {"observation_noise": -1}, "0 or more"),
        (OU(), DATA, {"observation_noise": "auto"}, "Pass 'fit'"),
        (OU(), DATA, {"observation_noise": [0.1, 0.1]}, "each of the 1 coordinates"),
        (OU(), DATA, {"observed": [0, 1]}, "the data have 1"),
        (OU(), DATA, {"method": "mle"}, "'likelihood' or 'moments'"),
        (OU(), DATA, {"method": "moments", "observation_noise": 0.1}, "rules it out"),
        (OU(), DATA.snapshots(), {"observation_noise": np.ones(2)}, "Pass mv.Tracks"),
        (Walled(), DATA, {"observation_noise": "fit"}, "Walled has walls"),
        (Spring(), DATA, {}, r"2 coordinates, and the data have 1.*observed=\[0\]"),
        (Spring(), mv.Tracks(TS[:2], np.ones((20, 2))), {"observed": 0}, "after the first 2"),
    ],
)
def test_bad_input(model, data, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(model, data, **options)
