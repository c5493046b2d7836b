"""Models on which the check of the step was not tuned, each with steps from too long to ample."""

from typing import Any, NamedTuple

import jax.numpy as jnp

import mvjax as mv

EULER, WEAK2, IMPLICIT = mv.TamedEuler(), mv.TamedWeak2(), mv.SemiImplicit()
MILSTEIN = mv.TamedMilstein()


class Case(NamedTuple):
    model: mv.Model
    start: Any
    t1: float
    scheme: mv.Scheme
    steps: tuple[int, ...]  # The numbers of steps to try.
    reference: tuple[mv.Scheme, int]  # A scheme and a number of steps with next to no error.


def equation(b1=None, g=None, b2=None, jumps=None, gamma=None, walls=None, **members):
    """A model from `b1(t, x)`, `g(t, x)`, `b2(x, mu)` and `gamma(x, z)`."""
    given = {
        "local_drift": b1 and (lambda self, t, x: jnp.asarray(b1(t, x))),
        "diffusion": g and (lambda self, t, x, mu: jnp.asarray(g(t, x))),
        "mean_field_drift": b2 and (lambda self, t, x, mu: jnp.asarray(b2(x, mu))),
        "levy_measure": jumps and (lambda self: jumps),
        "jump": gamma and (lambda self, t, x, mu, z: jnp.asarray(gamma(x, z))),
        "boundary": walls and (lambda self: walls),
    }
    return type("Equation", (mv.Model,), {k: v for k, v in given.items() if v} | members)()


class Balanced(mv.Scheme):
    """A user's scheme, in which no step moves a particle by more than 1."""

    def step(self, step, cloud):
        def change(x, mu, dw):
            return jnp.tanh(step.drift(step.t, x, mu) * step.h + step.noise(step.t, x, mu, dw))

        return step.move(cloud, change)


class Heun(mv.Scheme):
    """A user's scheme for additive noise."""

    def step(self, step, cloud):
        def drift(t, at):
            return step.each(lambda x, mu: step.drift(t, x, mu), at)

        end = mv.Euler().step(step, cloud)
        change = drift(step.t + step.h, end) - drift(step.t, cloud)
        return end.moved(end.x + change * step.h / 2)


def point(*x):
    return mv.PointMass(jnp.array(x) if len(x) > 1 else x[0])


def consensus(x, mu):
    best = mu.tilted(lambda y: -8 * jnp.square(y - 2)).mean()
    return 3 * (best - x)


CASES = {
    "Gompertz growth": Case(
        equation(lambda t, x: x * jnp.log(500 / jnp.abs(x)), lambda t, x: 0.05 * x),
        point(1.0), 1.5, EULER, (3, 6, 12, 120, 240, 480), (WEAK2, 300),
    ),
    "an epidemic": Case(
        equation(
            lambda t, x: [-3 * x[0] * x[1], 3 * x[0] * x[1] - x[1]], lambda t, x: [0.0, 0.1 * x[1]]
        ),
        point(0.999, 0.001), 3, EULER, (6, 15, 30, 300, 1500), (WEAK2, 300),
    ),
    "a Brusselator": Case(
        equation(
            lambda t, x: [1 - 4 * x[0] + x[0] ** 2 * x[1], 3 * x[0] - x[0] ** 2 * x[1]],
            lambda t, x: [0.05, 0.05],
        ),
        point(1.0, 1.0), 20, EULER, (200, 400, 800, 8000), (WEAK2, 2000),
    ),
    "a pendulum": Case(
        equation(lambda t, x: [x[1], -jnp.sin(x[0]) - 0.05 * x[1]], lambda t, x: [0.0, 0.1]),
        point(1.5, 0.0), 30, EULER, (300, 600, 1200, 12000, 24000), (WEAK2, 1200),
    ),
    "a driven Duffing spring": Case(
        equation(
            lambda t, x: [x[1], 2 * jnp.cos(3 * t) - x[0] - 0.3 * x[0] ** 3 - 0.3 * x[1]],
            lambda t, x: [0.0, 0.3],
        ),
        point(0.0, 0.0), 20, WEAK2, (16, 60, 100, 400), (WEAK2, 2000),
    ),
    "a daily cycle, in seconds": Case(
        equation(
            lambda t, x: (290 + 8 * jnp.sin(2 * jnp.pi * t / 86400) - x) / 20000,
            lambda t, x: 0.005,
        ),
        point(290.0), 432000, EULER, (20, 30, 45, 400, 2000), (WEAK2, 1000),
    ),
    "a dose every hour": Case(
        equation(lambda t, x: jnp.where(t % 1 < 0.1, 10.0, 0.0) - 0.3 * x, lambda t, x: 0.2),
        point(0.0), 12, EULER, (12, 48, 96, 960, 1920), (WEAK2, 4800),
    ),
    "a tilted washboard": Case(
        equation(lambda t, x: 3 - 5 * jnp.sin(6 * x), lambda t, x: 0.8),
        mv.Uniform(0.0, 1.0), 10, EULER, (50, 100, 200, 2000, 4000), (WEAK2, 4000),
    ),
    "a rough well": Case(
        equation(lambda t, x: -x + 4 * jnp.cos(20 * x), lambda t, x: 0.5),
        point(3.0), 2, WEAK2, (10, 20, 40, 400, 800), (WEAK2, 4000),
    ),
    "dry friction": Case(
        equation(lambda t, x: [x[1], 0.5 - jnp.sign(x[1])], lambda t, x: [0.0, 0.4]),
        point(0.0, 0.0), 10, EULER, (25, 50, 100, 2000, 4000), (EULER, 20000),
    ),
    "a square-root rate": Case(
        equation(
            lambda t, x: 3 * (0.04 - x), lambda t, x: 0.4 * jnp.sqrt(jnp.maximum(x, 0))
        ),
        point(0.1), 5, MILSTEIN, (12, 20, 200, 1000), (EULER, 5000),
    ),
    "a share with crashes": Case(
        equation(
            lambda t, x: 0.9 * x,
            lambda t, x: 0.15 * x,
            jumps=mv.CompoundPoisson(1.0, mv.Uniform(-0.3, 0.0)),
            gamma=lambda x, z: x * z,
        ),
        point(100.0), 4, EULER, (4, 10, 20, 400, 1600), (WEAK2, 200),
    ),
    "shot noise": Case(
        equation(
            lambda t, x: -4 * x,
            jumps=mv.CompoundPoisson(10.0, mv.Exponential(1.0), compensated=False),
            gamma=lambda x, z: z,
        ),
        point(0.0), 5, EULER, (20, 30, 400, 2000), (WEAK2, 500),
    ),
    "self-exciting events": Case(
        equation(
            lambda t, x: 2 * (1 - x),
            jumps=mv.CompoundPoisson(
                lambda t, x, mu: jnp.clip(x, 0, 60), mv.PointMass(1.0), False, bound=60.0
            ),
            gamma=lambda x, z: z,
        ),
        point(1.0), 6, EULER, (8, 12, 300), (WEAK2, 300),
    ),
    "tempered stable kicks in a well": Case(
        equation(
            lambda t, x: -3 * jnp.tanh(2 * x),
            jumps=mv.TemperedStable(intensity=0.3, decay=2.0, alpha=1.2),
            gamma=lambda x, z: z,
        ),
        point(0.0), 4, EULER, (10, 16, 400), (WEAK2, 400),
    ),
    "herding": Case(
        equation(b2=lambda x, mu: 2.5 * mu.mean() - x, g=lambda t, x: 0.5),
        mv.Normal(1.0, 0.2), 3, EULER, (8, 20, 40, 600, 2400), (WEAK2, 300),
    ),
    "a rotating flock": Case(
        equation(
            b2=lambda x, mu: 2 * mu.mean()[::-1] * jnp.array([1, -1]) + mu.mean() - x,
            g=lambda t, x: [0.3, 0.3],
        ),
        point(2.0, 0.0), 10, EULER, (100, 250, 500, 10000), (WEAK2, 1000),
    ),
    "consensus optimisation": Case(
        equation(b2=consensus, g=lambda t, x: 0.6),
        mv.Normal(0.0, 1.0), 3, EULER, (8, 12, 300), (EULER, 3000),
    ),
    "a swarm with pair forces": Case(
        equation(
            b2=lambda x, mu: mu.convolve(lambda r: -6 * r / (1 + r * r), x), g=lambda t, x: 0.7
        ),
        mv.Normal(0.0, 1.0), 3, EULER, (10, 15, 150, 600), (WEAK2, 100),
    ),
    "a queue at a wall": Case(
        equation(lambda t, x: -1 - 3 * x, lambda t, x: 1.0, walls=mv.Reflect(low=0.0)),
        point(2.0), 4, EULER, (10, 16, 400), (EULER, 4000),
    ),
    "escape over a threshold": Case(
        equation(lambda t, x: 2 * x, lambda t, x: 0.1, walls=mv.Absorb(high=20.0)),
        point(0.5), 1.8, EULER, (6, 15, 30, 600), (EULER, 6000),
    ),
    "a rotor on a ring": Case(
        equation(
            lambda t, x: 1 - 6 * jnp.sin(x), lambda t, x: 1.0, walls=mv.Periodic(-jnp.pi, jnp.pi)
        ),
        point(2.0), 6, EULER, (30, 45, 600, 2400), (WEAK2, 1200),
    ),
    "a fast reaction": Case(
        equation(
            lambda t, x: [-200 * (x[0] - jnp.sin(3 * x[1])), -x[1] + 2 * x[0]],
            lambda t, x: [1.0, 1.0],
        ),
        point(0.0, 0.0), 3, IMPLICIT, (4, 8, 150, 600), (IMPLICIT, 3000),
    ),
    "logistic growth, implicitly": Case(
        equation(lambda t, x: 4 * x * (1 - x / 1e4), lambda t, x: 0.1 * x),
        point(10.0), 1.6, IMPLICIT, (2, 4, 64, 256), (WEAK2, 400),
    ),
    "a ring of ten springs": Case(
        equation(
            lambda t, x: 2 * (jnp.roll(x, 1) - jnp.roll(x, -1)) - 0.5 * x,
            lambda t, x: jnp.full(10, 0.5),
        ),
        mv.Normal(jnp.zeros(10), 1.0), 6, EULER, (120, 180, 3000), (WEAK2, 300),
    ),
    "a user's balanced scheme": Case(
        equation(lambda t, x: 6 - x, lambda t, x: 3.0),
        point(0.0), 4, Balanced(), (20, 60, 120, 4000), (WEAK2, 200),
    ),
    "a user's Heun scheme": Case(
        equation(lambda t, x: [x[1], -9 * x[0] - 0.3 * x[1]], lambda t, x: [0.0, 1.0]),
        point(1.0, 0.0), 15, Heun(), (60, 75, 600, 1500), (WEAK2, 1500),
    ),
    "the paper's tamer on a wide well": Case(
        equation(lambda t, x: 2 * x - x**3, lambda t, x: 1.5, growth=2),
        point(0.0), 5, EULER, (25, 50, 2500), (WEAK2, 1000),
    ),
}  # fmt: skip
