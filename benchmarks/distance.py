"""`mv.wasserstein` beside NumPy's sort and POT, and Sinkhorn's error and memory."""

import jax
import numpy as np
import ot

import mvjax as mv
from benchmarks.measuring import in_new_process, peak_bytes, race, timed


def clouds(*shape):
    return np.random.default_rng(0).standard_normal((2, *shape), np.float32)


def speeds():
    (a, b), (x, y), jitted = clouds(10**6), clouds(2000, 2), jax.jit(mv.wasserstein)
    big = clouds(10**6, 2)
    runs = {
        "1-D, 10^6: NumPy, sorting both": lambda: (np.sort(a), np.sort(b)),
        "1-D, 10^6: exact": lambda: mv.wasserstein(a, b),
        "1-D, 10^6: exact under jit": lambda: jitted(a, b),
        "2-D, 2000: POT": lambda: ot.emd2([], [], ot.dist(x, y), numItermax=10**8),
        "2-D, 2000: exact": lambda: mv.wasserstein(x, y),
        "2-D, 10^6: sliced": lambda: mv.wasserstein(*big, method="sliced"),
    }
    return [{"": name, "ms": 1e3 * seconds} for name, seconds in race(runs, 3)[0].items()]


def accuracy():
    x, y = clouds(2000, 2)
    cases = {
        f"1 sd apart, scale {s:g}": (s * x, s * (y + np.float32([1, 0]))) for s in (1e-3, 1, 1e3)
    }
    for name, pair in (cases | {"one law": (x, y), "0.01 sd of jitter": (x, x + 0.01 * y)}).items():
        exact, near = (float(mv.wasserstein(*pair, method=m)) for m in ("exact", "sinkhorn"))
        yield {"": name, "exact": exact, "Sinkhorn": near, "error, %": 100 * (near / exact - 1)}


def memory():
    x, y = clouds(20_000, 2)
    added, (seconds, _) = peak_bytes(
        lambda: timed(lambda: mv.wasserstein(x, y + 1, method="sinkhorn"))
    )
    return [{"points": "20,000", "MB": added / 1e6, "seconds": seconds}]


def run(out):
    yield "Time", speeds()
    yield "Sinkhorn on 2-D clouds of 2000 points", list(accuracy())
    yield "Sinkhorn's memory", in_new_process(memory)
