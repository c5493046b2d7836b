"""Fits to data that come from the exact OU transition, or from a much finer step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_mean

import mvjax as mv
from mvjax.models import Example1, MeanFieldOU

TS = np.array([0, 0.1, 0.3, 0.45, 1.0])


class OU(mv.Model):
    pull: float = 2.0
    coupling: float = 1.0
    sigma: float = 0.7

    def mean_field_drift(self, t, x, mu):
        return self.coupling * mu.mean() - self.pull * x

    def diffusion(self, t, x, mu):
        return self.sigma


def exact_paths(ts, seed=0):
    """OU() from N(3, 1), at `(P, T)` times."""
    rng = np.random.default_rng(seed)
    y = [rng.normal(size=len(ts))]
    for decay in np.exp(-2 * np.diff(ts, prepend=0)).T:
        y.append(decay * y[-1] + 0.35 * np.sqrt(1 - decay**2) * rng.normal(size=len(ts)))
    return 3 * np.exp(-ts) + np.transpose(y[1:])


def unpaired(size=3000):
    return mv.Snapshots(
        TS, [exact_paths(np.full((size + 7 * k, 1), t), k)[:, 0] for k, t in enumerate(TS)]
    )


def assert_recovers(fit, truth, rel=0.1):
    assert fit.converged
    for name, value in fit.params.items():
        true = getattr(truth, name)
        assert abs(value - true) <= min(4 * fit.stderr[name], rel * abs(true)), fit


def test_snapshots():
    names = ["pull", "coupling", "sigma"]
    fit = mv.fit(OU(4.0, 0.5, 1.4), unpaired(10_000), params=names, positive=["sigma"], key=KEY)
    assert_recovers(fit, OU())
    assert fit.model.pull == fit.params["pull"]
    assert fit.losses[-1] < fit.losses[0] / 100
    assert fit.misfit < 3
    # Four times with eight features each, less three parameters.
    assert fit.misfit == pytest.approx(2 * fit.losses[-1] / 29, rel=0.1)
    assert len(fit.plot().lines) == 4


@pytest.mark.long
@pytest.mark.parametrize("own_times", [False, True])
def test_tracks_with_gaps_by_their_moments(own_times):
    rng = np.random.default_rng(1)
    ts = np.tile(TS, (2000, 1))
    ts[:, 1:] += own_times * rng.uniform(-0.03, 0.03, (2000, 4))
    xs = exact_paths(ts)
    xs[:, 1:][rng.random((2000, 4)) < 0.25] = np.nan
    fit = mv.fit(
        OU(1.0, 2.0, 0.35),
        mv.Tracks(ts, xs),
        params=["pull", "coupling", "sigma"],
        method="moments",
        key=KEY,
    )
    assert_recovers(fit, OU())
    assert len(fit.plot().lines) == 1
    # The spread of the estimates from 26 such data sets.
    assert fit.stderr == pytest.approx({"pull": 0.074, "coupling": 0.07, "sigma": 0.0165}, rel=0.4)


@pytest.mark.long
def test_a_stationary_sample_fixes_only_a_ratio():
    data = mv.Stationary(np.random.default_rng(0).normal(0, 0.35, 5000))
    with pytest.warns(UserWarning, match="pull, sigma"):
        fit = mv.fit(OU(4.0, 0.0), data, params=["pull", "sigma"], n=5000, key=KEY)
    assert fit.stderr == {"pull": np.inf, "sigma": np.inf}
    assert fit.params["sigma"] ** 2 / fit.params["pull"] == pytest.approx(0.245, rel=0.08)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The model does not describe")
def test_a_bound_holds():
    fit = mv.fit(
        OU(pull=4.0), unpaired(300), params=["pull"], bounds={"pull": (3, None)}, n=2000, key=KEY
    )
    assert 3 < fit.params["pull"] < 3.01
    assert fit.at_bound == ("pull",)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The data cannot", "ignore:The fit did not")
def test_a_network_learns_the_drift():
    class Learnt(mv.Model):
        net: eqx.nn.MLP

        def mean_field_drift(self, t, x, mu):
            return mu.mean() + self.net(x)

        def diffusion(self, t, x, mu):
            return 0.7

    net = eqx.nn.MLP("scalar", "scalar", 2, 1, activation=jax.nn.softplus, key=KEY)
    fit = mv.fit(Learnt(net), unpaired(1000), params=["net"], n=2000, max_steps=40, key=KEY)
    x = jnp.array([1.0, 2.0, 3.0])
    np.testing.assert_allclose(jax.vmap(fit.params["net"])(x), -2 * x, rtol=0.15)


def simulated(model, key, size):
    ts = [0, 1 / 16, 1 / 8, 1 / 4, 1]
    options = {"n": 5 * size, "t1": 1, "dt": 2**-9, "scheme": mv.TamedWeak2(), "save_at": ts}
    xs = np.asarray(mv.solve(model, mv.Normal(1.5, 0.3), key=key, **options).xs)
    return mv.Snapshots(ts, [np.split(x, 5)[k] for k, x in enumerate(xs)])


JUMPY = MeanFieldOU(rate=2.0, mark_scale=1.0), MeanFieldOU(rate=1.0, mark_scale=1.0), ["rate"]
CUBIC = Example1(), Example1(linear=8.0, cubic=2.0), ["linear", "cubic"]


@pytest.mark.long
def test_a_jump_rate_from_small_clouds():
    """Weights that come from so few jumps would put the rate a quarter too low."""
    truth, start, names = JUMPY
    fit = mv.fit(start, simulated(truth, jax.random.key(2), 250), params=names, key=KEY)
    assert_recovers(fit, truth, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "size"), [(CUBIC, 5000), (JUMPY, 5000), (JUMPY, 500)])
def test_the_intervals_cover_the_truth(case, size):
    truth, start, names = case
    scores = []
    for keys in jax.random.split(KEY, (20, 2)):
        fit = mv.fit(start, simulated(truth, keys[0], size), params=names, key=keys[1])
        scores.append([(fit.params[k] - getattr(truth, k)) / fit.stderr[k] for k in names])
    covered = (np.abs(scores) <= 1.96).sum(axis=0)
    print(f"{names}: {covered} of 20; scores {np.mean(scores, 0)} ± {np.std(scores, 0)}")
    assert covered.min() >= 17
    assert_mean(scores, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mv.fit(OU(), unpaired(9), params=["pul"], key=KEY), "Did you mean 'pull'"),
        (lambda: mv.fit(OU(-1.0), unpaired(9), params="pull", positive="pull", key=KEY), "inside"),
        (lambda: mv.fit(OU(), mv.Snapshots([0], [[1, 2]]), params="pull", key=KEY), "Stationary"),
        (lambda: mv.Snapshots([1, 0], [[1], [2]]), "increasing"),
        (lambda: mv.Snapshots([0, 1], [[1], [np.nan]]), r"clouds\[1\]\[0\]"),
        (lambda: mv.Tracks([0, 1, 2], np.zeros((3, 5))), "swapaxes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
