"""Reverse mode through 10^4 steps of 10^5 particles, beside diffrax's checkpointed adjoint."""

import diffrax
import jax
import jax.numpy as jnp

import mvjax as mv
from benchmarks.measuring import KEY, in_new_process, peak_bytes, timed
from benchmarks.peers import diffrax_solve
from benchmarks.problems import JumpFree, variance

N, STEPS, DT = 10**5, 10**4, 2**-10


class GridPath(diffrax.AbstractBrownianPath):
    """One normal for each fixed step: the cheapest path that diffrax's reverse mode accepts.

    It refuses UnsafeBrownianPath, and VirtualBrownianTree would cost it several times more.
    """

    t0, t1, levy_area = 0.0, STEPS * DT, diffrax.BrownianIncrement

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        key = jax.random.fold_in(KEY, jnp.round(jax.lax.stop_gradient(t0) / DT).astype(int))
        w = DT**0.5 * jax.random.normal(key, (N,))
        return diffrax.BrownianIncrement(t1 - t0, w) if use_levy else w


def ours(kind):
    def loss(p):
        options = {"t1": STEPS * DT, "dt": DT, "observe": variance, "key": KEY}
        return mv.solve(kind(p[0], p[1]), jnp.zeros(N), **options).observed[0]

    return loss


def theirs(p):
    def drift(x):
        return -(p[0] + p[1] * x**2) * x / (1 + DT**0.5 * x**2) + 0.05 * x.mean()

    options = {"path": GridPath(), "adjoint": diffrax.RecursiveCheckpointAdjoint()}
    return diffrax_solve(
        drift, lambda x: 1.5 + 0.4 * x, jnp.zeros(N), KEY, STEPS, DT, **options
    ).var()


def measure(name):
    losses = {"mvjax": ours(mv.models.Example1), "mvjax, no jumps": ours(JumpFree)}
    loss, p = losses.get(name, theirs), jnp.array([4.0, 4.0])
    options = mv.compiler_options() if name in losses else {}
    forward, backward = (
        jax.jit(f, compiler_options=options).lower(p).compile() for f in (loss, jax.grad(loss))
    )
    memory, (seconds, gradient) = peak_bytes(lambda: timed(lambda: backward(p)))
    once = timed(lambda: forward(p))[0]
    costs = {"forward, s": once, "gradient, s": seconds, "forward runs": seconds / once}
    return {"": name} | costs | {"MB": memory / 1e6, "d var / d linear": float(gradient[0])}


def run(out):
    names = ["mvjax", "mvjax, no jumps", "diffrax, no jumps"]
    rows = [in_new_process(measure, name) for name in names]
    if abs(rows[1]["d var / d linear"] / rows[2]["d var / d linear"] - 1) > 0.05:
        raise SystemExit(f"The gradients differ: {rows}")
    yield "The gradient of Example 1's variance in its two drift constants", rows
