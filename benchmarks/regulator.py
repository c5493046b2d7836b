"""A linear-quadratic problem for `mv.control`, whose planner and game are solved exactly."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import mvjax as mv

# For one coordinate: the cost, and the mean at t = 1. From the Riccati equations.
EXACT = {"planner": (1.494269, 0.752865), "game": (1.539105, 0.658476)}


class Regulated(mv.Model):
    """dx = α dt + 0.5 dB, where a network gives α from the time and the state."""

    policy: eqx.nn.MLP

    def alpha(self, t, x):
        return self.policy(jnp.append(x, t)).reshape(x.shape)

    def local_drift(self, t, x):
        return self.alpha(t, x)

    def diffusion(self, t, x, mu):
        return 0.5


def running_cost(model, t, x, mu):
    return jnp.sum(model.alpha(t, x) ** 2 / 2 + 8 * (x - 0.75 * mu.mean()) ** 2)


def final_cost(model, x, mu):
    return jnp.sum(2 * (x - 1) ** 2)


def untrained(dim, seed=0):
    """The model and its start. One coordinate has two layers of 16, and more have one of 4 each."""
    width, depth = (16, 2) if dim == 1 else (4 * dim, 1)
    policy = eqx.nn.MLP(dim + 1, dim, width, depth, jnp.tanh, key=jax.random.key(seed))
    return Regulated(policy), mv.Normal(np.zeros(dim) if dim > 1 else 0.0, 0.5)


def trained(dim, key, game=False, seed=0, **options):
    options |= {"running_cost": running_cost, "final_cost": final_cost, "game": game}
    return mv.control(*untrained(dim, seed), params=["policy"], t1=1, key=key, **options)


def final_mean(model, dim):
    """Over all coordinates, on enough particles and steps to be right within 0.002."""
    options = {"n": 2**17 // dim, "t1": 1, "dt": 2**-6, "scheme": mv.TamedWeak2()}
    return float(mv.solve(model, untrained(dim)[1], key=jax.random.key(1), **options).final.mean())
