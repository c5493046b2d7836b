"""`mv.control` on the linear-quadratic problem, and its update beside a hand-written one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import regulator
from benchmarks.measuring import KEY, in_new_process, timed
from mvjax._equation.model import float_fields
from mvjax._estimates.limits import Question
from mvjax._inference.control.costs import checked_costs
from mvjax._inference.control.rollout import Rollout
from mvjax._inference.control.training import ROUND, updates

ADAM = optax.adam(1e-2)


def solved(dim, game):
    result = regulator.trained(dim, KEY, game)
    cost, mean = regulator.EXACT[kind := "game" if game else "planner"]
    return {
        "case": f"{kind}, d = {dim}",
        "cost / exact": result.cost / (dim * cost),
        "error / exact": result.error / (dim * cost),
        "final mean off by": regulator.final_mean(result.model, dim) - mean,
        "exploitability": result.exploitability or 0.0,
        "converged": result.converged,
        "updates": len(result.training_costs),
        "seconds": result.seconds,
    }


def by_hand(dim, n, steps):
    """A round of updates in one scan. The policy is called once a step, and noise drawn ahead."""
    weights, rest = eqx.partition(regulator.untrained(dim)[0], eqx.is_inexact_array)

    def cost(weights, key):
        policy, keys = jax.vmap(eqx.combine(weights, rest).alpha, (None, 0)), jax.random.split(key)

        def step(x, item):
            alpha = policy(item[0], x)
            running = alpha**2 / 2 + 8 * (x - 0.75 * x.mean(axis=0)) ** 2
            return x + alpha / steps + 0.5 * item[1] / steps**0.5, running.sum(axis=1).mean()

        items = jnp.arange(steps) / steps, jax.random.normal(keys[0], (steps, n, dim))
        x, running = jax.lax.scan(step, 0.5 * jax.random.normal(keys[1], (n, dim)), items)
        return running.mean() + (2 * (x - 1) ** 2).sum(axis=1).mean()

    def update(carry, key):
        moves, state = ADAM.update(jax.grad(cost)(carry[0], key), carry[1])
        return (optax.apply_updates(carry[0], moves), state), None

    run = jax.jit(lambda start, key: jax.lax.scan(update, start, jax.random.split(key, ROUND))[0])
    start = weights, ADAM.init(weights)
    return lambda: run(start, KEY)


def ours(dim, n, steps):
    question = Question.of("control", *regulator.untrained(dim), 0.0, 1.0, KEY)
    given = regulator.running_cost, regulator.final_cost, question.model, question.frame
    costs, fields = checked_costs(*given), jax.tree.map(jnp.asarray, float_fields(question.model))
    rollout = Rollout.of(question, question.info(costs), costs, (n, None), steps, game=False)
    start = fields, ADAM.init(fields)
    return lambda: updates(rollout, ADAM, start, None, np.uint32(0), None)


def update_times(*size):
    runs = {"mvjax, ms": ours(*size), "by hand, ms": by_hand(*size)}
    times = [[timed(run)[0] / ROUND * 1e3 for run in runs.values()] for _ in range(8)]
    best = np.min(times, axis=0)
    case = "d = {}, N = {}, {} steps".format(*size)
    return {"case": case, **dict(zip(runs, best, strict=True)), "ratio": best[0] / best[1]}


def run(out):
    cases = (1, False), (1, True), (20, False), (20, True)
    yield "A first call, with compilation", [in_new_process(solved, *case) for case in cases]
    sizes = (1, 256, 32), (1, 1024, 64), (1, 8192, 32), (20, 256, 32), (20, 2048, 32)
    yield "One update, beside a hand-written scan", [update_times(*size) for size in sizes]
