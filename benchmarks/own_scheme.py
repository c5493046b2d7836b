"""Two schemes that are written outside the package, beside `TamedEuler`."""

import functools

import jax.numpy as jnp

import mvjax as mv
from benchmarks.measuring import KEY, check_same_law, race

STEPS = 256


class TruncatedEuler(mv.Scheme):
    """Mao's: every coefficient is taken at the nearest point of a ball."""

    strong_order, weak_order = 0.5, 1.0

    def step(self, step, cloud):
        def change(x, mu, dw):
            return step.drift(step.t, x, mu) * step.h + step.noise(step.t, x, mu, dw)

        return step.move(cloud, change, at=lambda x: in_ball(x, step.dt**-0.25))


class ProjectedEuler(mv.Euler):
    """Beyn, Isaak and Kruse's: the particle itself is put back in the ball."""

    def step(self, step, cloud):
        cloud = super().step(step, cloud)
        return cloud.moved(step.each(lambda x, mu: in_ball(x, step.dt**-0.25), cloud))


def in_ball(x, radius):
    return x * radius / jnp.sqrt(jnp.maximum(jnp.sum(x**2), radius**2))


CASES = {
    "Example 1": (mv.models.Example1(), 10**5),
    "Example 1, small": (mv.models.Example1(), 2000),
    "Example 3": (mv.models.Example3(), 10**5),
    "FitzHugh-Nagumo": (mv.models.FitzHughNagumo(), 10**5),
}


def final(model, n, scheme):
    return mv.solve(
        model, model.initial_law(), n=n, t1=1, dt=1 / STEPS, scheme=scheme, key=KEY
    ).final


def run(out):
    rows, schemes = [], [mv.TamedEuler(), TruncatedEuler(), ProjectedEuler()]
    for name, (model, n) in CASES.items():
        runs = {type(s).__name__: functools.partial(final, model, n, s) for s in schemes}
        seconds, ends = race(runs, repeats=15)
        check_same_law(name, ends["TruncatedEuler"], ends["ProjectedEuler"])
        ratios = {k: s / seconds["TamedEuler"] for k, s in [*seconds.items()][1:]}
        ns = 1e9 * seconds["TamedEuler"] / n / STEPS
        rows.append({"case": name, "N": n, "TamedEuler, ns": ns} | ratios)
    yield "Time over TamedEuler's", rows
