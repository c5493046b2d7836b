"""Tamed Euler through the public `solve`, beside four peers and the last release."""

import functools

import jax
import numpy as np

import mvjax as mv
from benchmarks import peers
from benchmarks.measuring import KEY, check_same_law, in_new_process, peak_bytes, race, timed
from benchmarks.problems import variance
from benchmarks.release import RELEASE, beside_release

DT = 2**-8
# Example, replicas, N, steps, dtype
CASES = [
    (1, 1, 2000, 2560, "float32"),
    (1, 1, 10**5, 256, "float32"),
    (1, 1, 10**6, 64, "float32"),
    (2, 1, 10**5, 256, "float32"),
    (3, 1, 10**5, 256, "float32"),
    (1, 1, 10**5, 256, "float64"),
    (1, 64, 2000, 256, "float32"),
]


def ours(example, x0, steps, dt, **fields):
    model = getattr(mv.models, f"Example{example.number}")(**fields)
    start, replicas = x0[0, :, 0] if example.dim == 1 else x0[0], len(x0) if len(x0) > 1 else None
    return mv.solve(model, start, t1=steps * dt, dt=dt, replicas=replicas, key=KEY).final


RUNNERS = {
    "mvjax": ours,
    "diffrax, no jumps": peers.diffrax_euler,
    "NumPy": peers.numpy_sparse,
    "textbook JAX": peers.textbook_jax,
    "Numba": peers.numba_parallel,
}


def arguments(number, replicas, n, steps, dtype):
    example = peers.EXAMPLES[number]
    x0 = 0.7 * np.random.default_rng(0).standard_normal((1, n, example.dim))
    return example, np.repeat(x0, replicas, axis=0).astype(dtype), steps, DT


def label(number, replicas, n, steps, dtype):
    systems = f"{replicas} × " if replicas > 1 else ""
    return f"Example {number}, {systems}N = {n:,}, {dtype}"


def compare(case):
    _, replicas, n, steps, dtype = case
    with jax.enable_x64(dtype == "float64"):
        given = arguments(*case)
        runs = {name: functools.partial(f, *given) for name, f in RUNNERS.items()}
        seconds, finals = race(runs)
        jump_free = ours(*given, rate=0.0)
    for name, x in finals.items():
        reference = jump_free if "no jumps" in name else finals["mvjax"]
        check_same_law(name, np.ravel(x), np.ravel(reference))
    ns = {name: 1e9 * s / (replicas * n * steps) for name, s in seconds.items()}
    others = {name: f"{v:.3g} ({v / ns['mvjax']:.1f}×)" for name, v in ns.items()}
    return {"case": label(*case)} | others | {"mvjax": ns["mvjax"]}


def first_call(name):
    jax.numpy.zeros(1).block_until_ready()  # Starts the back end.
    run = functools.partial(RUNNERS[name], *arguments(1, 1, 10**6, 8, "float32"))
    memory, (first, _) = peak_bytes(lambda: timed(run))
    return {"": name, "compile, s": first - timed(run)[0], "memory with compiler, MB": memory / 1e6}


def direct(*case):
    given = arguments(*case)

    def run():
        with jax.enable_x64(case[-1] == "float64"):
            return ours(*given)

    return run


def other_way(how, n, steps, saves=1):
    """Example 1 with an observer: called directly, under `jit`, or differentiated."""
    ts = steps * DT * np.arange(1, saves + 1) / saves
    options = {"n": n, "t1": ts[-1], "dt": DT, "save_at": ts, "observe": variance, "key": KEY}

    def spread(linear):
        return mv.solve(mv.models.Example1(linear=linear), mv.Normal(), **options).observed.mean()

    ways = {"direct": spread, "jit": jax.jit(spread), "grad": jax.jit(jax.grad(spread))}
    return functools.partial(ways[how], 4.0)


WORKLOADS = {label(*case): (direct, *case) for case in CASES} | {
    "Example 1, 4096 × N = 16": (direct, 1, 4096, 16, 128, "float32"),
    "under jit, N = 100,000": (other_way, "jit", 10**5, 256),
    "a gradient, N = 10,000": (other_way, "grad", 10**4, 256),
    "256 saves, N = 2,000": (other_way, "direct", 2000, 256, 256),
    "100 saves off the grid under jit, N = 2,000": (other_way, "jit", 2000, 256, 100),
    "4 steps, N = 100": (other_way, "direct", 100, 4),
}


def run(out):
    yield "ns per particle-step (and over mvjax's)", [compare(case) for case in CASES]
    yield "A first call at N = 1,000,000", [in_new_process(first_call, name) for name in RUNNERS]
    yield f"Beside the release {RELEASE}", beside_release(WORKLOADS)
