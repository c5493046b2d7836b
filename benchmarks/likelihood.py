"""Fit 300 tracks of 40 points, each model in a new process, from a start of all ones."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY, in_new_process, timed
from mvjax.models import Example1, Kuramoto, MeanFieldOU


class OU(mv.Model):
    k: float = 2.0
    level: float = 0.5
    sigma: float = 0.5

    def local_drift(self, t, x):
        return self.k * (self.level - x)

    def diffusion(self, t, x, mu):
        return self.sigma


class SquareRoot(OU):
    def diffusion(self, t, x, mu):
        return self.sigma * jnp.sqrt(jnp.maximum(x, 0))


class DoubleWell(OU):
    growth = 2

    def local_drift(self, t, x):
        return self.k * x * (2 * self.level - x**2)


class Spring(OU):
    def local_drift(self, t, x):
        return jnp.array([x[1], 4 * (self.level - x[0]) - self.k * x[1]])

    def diffusion(self, t, x, mu):
        return jnp.array([0.0, self.sigma])


START, OWN = mv.Normal(1.0, 0.2), "k level sigma"
# name: (the truth, its start, the gap, the parameters, the observation noise)
CASES = {
    "OU": (OU(), START, 0.1, OWN, 0),
    "OU, with noise": (OU(), START, 0.1, OWN, 0.06),
    "spring, velocity hidden, with noise": (Spring(), mv.Normal([0.5, 0.0], 0.2), 0.1, OWN, 0.01),
    "mean field and jumps": (
        MeanFieldOU(),
        mv.Normal(2.0, 0.3),
        0.1,
        "a b sigma rate mark_scale",
        0,
    ),
    "square root": (SquareRoot(), START, 0.3, OWN, 0),
    "Kuramoto": (Kuramoto(2.0, 0.6), mv.Normal(0.0, 1.5), 0.2, "coupling sigma", 0),
    "Example 1": (Example1(), START, 0.1, "linear cubic sigma", 0),
    "double well": (DoubleWell(sigma=1.0), START, 0.1, OWN, 0),
    "double well, coarse": (DoubleWell(sigma=1.0), START, 0.5, OWN, 0),
    "double well, with noise": (DoubleWell(sigma=1.0), START, 0.3, OWN, 0.15),
}


def tracks_of(name):
    truth, x0, gap, _, noise = CASES[name]
    ts = gap * np.arange(40)
    options = {"t1": ts[-1], "dt": gap / 64, "save_at": ts, "scheme": mv.TamedWeak2()}
    xs = np.asarray(mv.solve(truth, x0, n=300, key=jax.random.key(1), **options).xs, float)
    xs = xs.reshape(40, 300, -1)[..., 0].T
    return mv.Tracks(ts, xs + noise * np.random.default_rng(0).normal(size=xs.shape))


def recover(name, data):
    truth, _, _, names, noise = CASES[name]
    start = dataclasses.replace(truth, **dict.fromkeys(names.split(), 1.0))
    options = {"observation_noise": "fit" if noise else None, "key": KEY}
    options |= {"observed": [0]} if isinstance(truth, Spring) else {}
    seconds, fit = timed(lambda: mv.fit(start, data, params=names.split(), **options))
    misses = [abs(fit.params[k] - getattr(truth, k, noise)) / fit.stderr[k] for k in fit.params]
    return {
        "model": name,
        "gap": CASES[name][2],
        "seconds": seconds,
        "largest miss, in errors": max(misses),
        "misfit": fit.misfit,
        "converged": fit.converged,
    }


def run(out):
    yield (
        "Fits to tracks, with compilation",
        [in_new_process(recover, name, tracks_of(name)) for name in CASES],
    )
