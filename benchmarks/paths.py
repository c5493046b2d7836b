"""What names, functionals, signals, delays and weights add to a step."""

import jax.numpy as jnp
import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY, race

N, STEPS, DT = 10**5, 1024, 2**-9
FUNCTIONALS = {
    "Integral": mv.Integral(lambda t, x, mu: x**2),
    "Displacement": mv.Displacement(),
    "Maximum": mv.Maximum(lambda t, x, mu: x),
}


class Flat(mv.Model):
    def mean_field_drift(self, t, x, mu):
        return jnp.array([x[1], mu.mean()[0] - 2 * x[0] - x[1]])

    def diffusion(self, t, x, mu):
        return jnp.array([0.2, 1.0])


class Named(mv.Model):
    def mean_field_drift(self, t, x, mu):
        return {"q": x["v"], "v": mu.mean()["q"] - 2 * x["q"] - x["v"]}

    def diffusion(self, t, x, mu):
        return {"q": 0.2, "v": 1.0}


class Pulled(mv.Model):
    def mean_field_drift(self, t, x, mu):
        return self.target(t, mu) / 2 - x

    def diffusion(self, t, x, mu):
        return 1.0

    def target(self, t, mu):
        return mu.mean()


class Driven(Pulled):
    signal: mv.Signal

    def target(self, t, mu):
        return mu.mean() + self.signal(t)


class ByPastMean(Pulled):
    def target(self, t, mu):
        return mu.past(32 * DT).mean()


class ByOwnPast(Pulled):
    def target(self, t, mu):
        return mu.own_past(32 * DT)


class Weighted(Pulled):
    def feynman_kac_rate(self, t, x, mu):
        return -(x**2)


def running(model, x0, **options):
    return lambda: mv.solve(model, x0, t1=STEPS * DT, dt=DT, key=KEY, **options).final


def over_first(runs):
    first, *_ = (seconds := race(runs, repeats=11)[0]).values()
    return {"ns": 1e9 * first / N / STEPS} | {k: s / first for k, s in [*seconds.items()][1:]}


def signal(knots):
    ts = np.linspace(0, STEPS * DT, knots)
    return mv.Signal(ts, np.sin(ts), "linear")


def run(out):
    q, v = jnp.asarray(np.random.default_rng(0).uniform(0.1, 0.9, (2, N)))
    rows = []
    for model in (mv.models.Example1(), mv.models.Kuramoto(), mv.models.SpikingNeurons()):
        runs = {k: running(model, q, functionals={k: f}) for k, f in FUNCTIONALS.items()}
        rows.append({"model": type(model).__name__} | over_first({"": running(model, q)} | runs))
    yield "A particle-step, and the time with each functional over that", rows

    runs = {"flat": running(Flat(), jnp.c_[q, v]), "named": running(Named(), {"q": q, "v": v})}
    yield "A flat state, and the time with names over that", [over_first(runs)]

    others = {f"{k:,} knots": Driven(signal(k)) for k in (100, 10**6)}
    others |= {"past mean": ByPastMean(), "own past": ByOwnPast(), "weights": Weighted()}
    runs = {name: running(model, q) for name, model in ({"": Pulled()} | others).items()}
    yield "A linear model, and the time with each feature over that", [over_first(runs)]
