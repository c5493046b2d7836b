"""Work against precision for Example 1's stationary variance.

Every point runs the same particles for the same simulated time, so all have the same sampling
error. diffrax solves the equation without jumps, and is judged against that equation's law.
"""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

import mvjax as mv
from benchmarks.measuring import KEY, timed
from benchmarks.peers import diffrax_solve
from benchmarks.problems import variance

N, EXACT, TARGET = 2**15, 0.187706, 0.003
TIMES = np.arange(3.0, 35.0, 0.5)
SCHEMES = {
    "TamedEuler": [4, 6, 8, 10, 12, 14, 15],
    "TamedMilstein": [4, 6, 8, 9, 10],
    "TamedWeak2": [4, 5, 6],
}
SOLVERS = {
    "Heun": (diffrax.Heun(), diffrax.BrownianIncrement),
    "SPaRK": (diffrax.SPaRK(), diffrax.SpaceTimeLevyArea),
}


def jump_free_variance():
    """From the stationary density, exp(∫ 2b / g²) / g², at its self-consistent mean."""
    x, mean = np.linspace(-3, 5, 200_001), 0.0
    for _ in range(20):
        g2 = (1.5 + 0.4 * x) ** 2
        log = cumulative_trapezoid(2 * (0.05 * mean - 4 * x - 4 * x**3) / g2, x, initial=0)
        p = np.exp(log - log.max()) / g2
        mean = p @ x / p.sum()
    return p @ (x - mean) ** 2 / p.sum()


def ours(name, dt):
    options = {"scheme": getattr(mv, name)(), "observe": variance, "save_at": TIMES, "key": KEY}
    return mv.solve(mv.models.Example1(), jnp.zeros(N), t1=TIMES[-1], dt=dt, **options).observed


@functools.partial(jax.jit, static_argnums=(0, 1))
def theirs(name, dt):
    def drift(x):  # These solvers take the Stratonovich form.
        return -4 * x - 4 * x**3 + 0.05 * x.mean() - 0.2 * (1.5 + 0.4 * x)

    def advance(x, key):
        solver, area = SOLVERS[name]
        options = {"solver": solver, "levy_area": area}
        x = diffrax_solve(drift, lambda x: 1.5 + 0.4 * x, x, key, round(0.5 / dt), dt, **options)
        return x, x.var()

    keys = jax.random.split(KEY, round(2 * TIMES[-1]))
    return jax.lax.scan(advance, jnp.zeros(N), keys)[1][-len(TIMES) :]


def point(name, power, simulate, exact):
    timed(simulate)  # What a run compiles can depend on its step.
    seconds, values = timed(simulate)
    blocks = np.asarray(values, float).reshape(32, -1).mean(axis=1) / exact - 1
    error = {"error, %": 100 * blocks.mean(), "stderr, %": 100 * blocks.std(ddof=1) / 32**0.5}
    return {"method": name, "step": f"2^-{power}"} | error | {"seconds": seconds}


def draw(rows, path):
    figure = Figure(figsize=(7, 4.4), dpi=130, layout="constrained")
    ax, colours = figure.subplots(), ["#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00"]
    for name, colour, marker in zip(
        dict.fromkeys(r["method"] for r in rows), colours, "os^vD", strict=True
    ):
        x, y, bar = np.abs(
            [[r["seconds"], r["error, %"], r["stderr, %"]] for r in rows if r["method"] == name]
        ).T
        y = y.clip(0.012)  # A lucky point would leave the axes.
        ax.errorbar(x, y, 2 * bar, color=colour, marker=marker, capsize=2, label=name)
    ax.axhline(100 * TARGET, color="0.4", linestyle=":", label="0.3%")
    ax.set(xscale="log", yscale="log", ylim=(0.01, 50), xlabel="seconds, at equal sampling error")
    ax.set(ylabel="error in Example 1's stationary variance, %")
    ax.legend(frameon=False, fontsize="small")
    figure.savefig(path)


def run(out):
    rows = []
    for name, powers in SCHEMES.items():
        rows += [point(name, k, functools.partial(ours, name, 2.0**-k), EXACT) for k in powers]
    for name in SOLVERS:
        for k in (4, 5, 6):
            ready = theirs.lower(name, 2.0**-k).compile()
            rows.append(point(f"diffrax {name}, no jumps", k, ready, jump_free_variance()))
    draw(rows, out / "work-precision.png")
    yield "Work and precision", rows
