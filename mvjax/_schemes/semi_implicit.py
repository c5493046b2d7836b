"""A linearly implicit scheme for stiff drift."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from mvjax._base.errors import UnsupportedError
from mvjax._base.linear import Field, jacobian, rate_of, scaled, solve_implicit, trace
from mvjax._measure.lifting import lift
from mvjax._measure.measure import Measure
from mvjax._model.dynamics import noise_term
from mvjax._schemes.cloud import Cloud
from mvjax._schemes.guarded import Guarded
from mvjax._schemes.jumps import jumps_either_side
from mvjax._schemes.step import Step


class SemiImplicit(Guarded):
    """The scheme for stiff drift: implicit in `local_drift`, and explicit in the rest.

    A step is two stages of the implicit midpoint rule, each linearised at its start:

        x + (I - τ J / 2)⁻¹ (b τ + g ΔB + ∫ γ Ñ),    J = ∇b1

    At any τ this keeps a linear system's stationary covariance exactly, and neither feeds nor
    drains an oscillation. But a long stage only flips the sign of a fast mode. So the first has
    τ = 2 / |J|, which removes that mode, and the second takes the rest of the step.
    """

    strong_order: ClassVar[float] = 0.5
    weak_order: ClassVar[float] = 1.0
    takes_random_batches: ClassVar[bool] = True
    implicit: ClassVar[bool] = True
    drift_stages: ClassVar[int] = 2

    def step(self, step: Step, cloud: Cloud) -> Cloud:
        dynamics, t, h, mu = step.dynamics, step.t, step.h, step.measure(cloud)

        def b1(t: Array) -> Field:
            return lambda x: dynamics.local_drift(t, x)

        if not step.traits.local_drift_is_differentiable():
            raise UnsupportedError(
                "SemiImplicit needs the forward derivative of local_drift, which a callback or a "
                "custom_vjp lacks. Give it a jax.custom_jvp, or use scheme=mv.TamedWeak2()."
            )

        def rate(x: Array) -> Array:
            return rate_of(scaled(h, jacobian(b1(t), x)))

        dws = step.dw_in_parts() if dynamics.has_diffusion else None
        common_dws = step.dw_in_parts(common=True) if dynamics.has_common_noise else None
        cloud, jumps = jumps_either_side(step, cloud, mu, lambda x: _early_share(rate(x)))

        def move(mu: Measure, x: Array, dws: Any, jumps: Array) -> Array:
            first, rest = rate(x), step.mean_field_drift(t, x, mu)
            share = _early_share(first)
            early, whole, bridge = share * h * rest, h * rest, jnp.sqrt(share * (1 - share))
            for g, w in [(dynamics.diffusion, dws), (dynamics.common_diffusion, common_dws)]:
                if w is not None:
                    level = step.calmed(g, t, x, mu)(x)
                    early += noise_term(level, share * w[0] + bridge * w[1], x)
                    whole += noise_term(level, w[0], x)
            x = _stage(b1(t + share * h / 2), x, share * h, early + jumps[0], 0.5)
            push, theta = whole - early + jumps[1], _theta(first, rate(x))
            return _stage(b1(t + (1 + share) * h / 2), x, (1 - share) * h, push, theta)

        return cloud.moved(lift(move, mu, cloud.x, dws, jumps))

    def respond(self, local: Array, rest: Array) -> tuple[Array, Array]:
        share = _early_share(jnp.max(jnp.abs(local), axis=-1, keepdims=True))
        early, late = (1 / (1 - part * local / 2) for part in (share, 1 - share))
        onward = 1 + (1 - share) * local * late
        change = (share * early * onward + (1 - share) * late) * (local + rest)
        return change, share * jnp.abs(early * onward) ** 2 + (1 - share) * jnp.abs(late) ** 2


def _theta(before: Array, after: Array) -> Array:
    """1/2, but up to 1 if a stiff rate changed so much in the first stage that x must be far out.

    That is backward Euler, which drains a fast nonlinear oscillation.
    """
    return jnp.clip(4 * jnp.abs(after - before) / (after + before + 8), 0.5, 1)


def _stage(b1: Field, x: Array, tau: Array, push: Array, theta: Any) -> Array:
    """x + (I - θ τ J)⁻¹ (τ b1 + push)."""
    move, half = tau * b1(x) + push, scaled(theta * tau, jacobian(b1, x))
    solution, determinant = solve_implicit(half, move)
    # Where b1 repels faster than the stage can follow, the implicit move would point backwards.
    repels = (determinant < 0.5) | (trace(half) > 0.5)
    damped = move / (1 + 2 * rate_of(half))
    return x + jnp.where(repels, damped, solution)


def _early_share(rate: Array) -> Array:
    """The first stage's share of the step: 2 / |hJ|, and at most a half."""
    return 2 / jnp.maximum(rate, 4)
