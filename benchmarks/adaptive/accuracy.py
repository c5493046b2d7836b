"""The error of adaptive steps beside their tolerance, on models with known laws and on others."""

import jax
import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY
from mvjax._equation.model import ModelInfo


def accuracy(name, case):
    """The tightest run shares its path with the others, so their gaps have no sampling error."""

    def errors(rtol):
        options = {"n": 40_000, "t1": case.t1, "scheme": case.scheme, "key": KEY}
        sol = mv.solve(case.model, case.start, dt=mv.Adaptive(rtol), **options)
        return np.array(case.errors(sol.final)), int(sol.steps)

    tightest, _ = errors(1e-4)
    row = {"model": name, "scheme": type(case.scheme).__name__}
    for rtol in 0.03, 0.01, 0.003, 0.001:
        found, steps = errors(rtol)
        row[f"at {rtol:g}"] = f"{np.abs(found - tightest).max() / rtol:.2f} ({steps})"
    return row | {"the tightest from the truth": f"{np.abs(tightest).max():.4f}"}


def held_out(name, case):
    """For a model of the suite `step_check`, beside a tighter run, and in all coordinates."""
    shape = np.shape(case.start.sample(jax.random.key(0)))
    n = 1000 if ModelInfo.of(case.model, shape).measure.sums_over_pairs else 10_000
    options = {"n": n, "t1": case.t1, "scheme": case.scheme, "key": KEY}

    def moments(rtol):
        times, dt = np.linspace(0, case.t1, 17), mv.Adaptive(rtol)
        sol = mv.solve(case.model, case.start, dt=dt, save_at=times, **options)
        xs = np.asarray(sol.xs, float)
        return xs.mean(axis=1), xs.std(axis=1)[-1], int(sol.steps)

    means, spread, _ = moments(0.002)
    row = {"model": name, "scheme": type(case.scheme).__name__}
    for rtol in 0.05, 0.02:
        mean, deviation, steps = moments(rtol)
        in_mean = (mean[-1] - means[-1]) / np.maximum(spread, np.ptp(means, axis=0))
        error = np.abs([in_mean, deviation / spread - 1]).max()
        row[f"at {rtol:g}"] = f"{error / rtol:.2f} ({steps})"
    return row
