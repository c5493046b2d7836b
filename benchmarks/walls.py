"""The step's error at walls, against known values."""

import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY

REPLICAS = 8


class Reflected(mv.Model):
    def mean_field_drift(self, t, x, mu):
        return -mu.mean()

    def diffusion(self, t, x, mu):
        return 1.0

    def boundary(self):
        return mv.Reflect(low=0.0)


def share_absorbed(alpha, dt):
    model, options = mv.models.DefaultContagion(alpha), {"n": 10**6, "replicas": REPLICAS}
    sol = mv.solve(model, mv.PointMass(1.0), t1=1, dt=dt, key=KEY, **options)
    return np.isfinite(sol.hit_time).mean(axis=1)


def reflected_mean(dt):
    options = {"n": 50_000, "replicas": REPLICAS, "save_at": np.arange(10, 31), "key": KEY}
    sol = mv.solve(Reflected(), mv.Exponential(0.7), t1=30, dt=dt, observe=mean, **options)
    return np.mean(sol.observed, axis=1)


def mean(t, mu):
    return mu.mean()


def firing_rate(coupling, dt):
    model, options = mv.models.IntegrateAndFire(coupling=coupling), {"dt": dt, "key": KEY}
    early = mv.solve(model, model.initial_law(), n=50_000, replicas=REPLICAS, t1=8, **options)
    late = mv.solve(model, early, t1=28, **options)
    return np.mean(late.hit_count - early.hit_count, axis=1) / 20


CASES = {
    "share absorbed, α = 0": (lambda dt: share_absorbed(0.0, dt), 0.317311),
    "share absorbed, α = 0.5": (lambda dt: share_absorbed(0.5, dt), 0.378761),
    "reflected mean": (reflected_mean, 0.5**0.5),
    "firing rate, b = 0": (lambda dt: firing_rate(0.0, dt), 0.119976),
    "firing rate, b = 0.5": (lambda dt: firing_rate(0.5, dt), 0.134775),
}


def run(out):
    def error(samples, exact):
        share = 100 * (np.asarray(samples, float) / exact - 1)
        return f"{share.mean():+.2f} ± {share.std(ddof=1) / REPLICAS**0.5:.2f}"

    rows = [
        {"case": name, "exact": f"{exact:.6f}"}
        | {f"2^-{k}": error(f(2.0**-k), exact) for k in (4, 5, 6, 7)}
        for name, (f, exact) in CASES.items()
    ]
    yield "The error in percent at each dt, with its standard error", rows
