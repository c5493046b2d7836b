"""The error of adaptive steps beside their tolerance, on models with known laws."""

import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY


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
