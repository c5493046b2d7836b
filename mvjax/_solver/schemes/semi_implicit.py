"""A linearly implicit scheme for stiff drift."""

from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.errors import UnsupportedError
from mvjax._base.linalg import as_rows, jacobian, scaled, solve_implicit, spectral_radius, trace
from mvjax._compiler.jaxpr import has_derivative
from mvjax._compiler.runtime import tracing_for_gpu
from mvjax._equation.measure import Measure
from mvjax._solver.step import Cloud, JacobianTamed, Step

_NO_DERIVATIVE = (
    "SemiImplicit needs the forward derivative of local_drift, which a callback or a custom_vjp "
    "lacks. Give it a jax.custom_jvp, or use scheme=mv.TamedWeak2()."
)


class SemiImplicit(JacobianTamed):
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
    takes_common_jumps: ClassVar[bool] = True
    implicit: ClassVar[bool] = True
    drift_stages: ClassVar[int] = 2

    def step(self, step: Step, cloud: Cloud) -> Cloud:
        t, h, b1 = step.t, step.h, step.local_drift

        def rate(x: Array, mu: Measure) -> Array:
            if not has_derivative(partial(b1, t, mu=mu), x):
                raise UnsupportedError(_NO_DERIVATIVE)
            return spectral_radius(scaled(h, jacobian(partial(b1, t, mu=mu), x)))

        share = _early_share(first := step.each_alone(rate, cloud))
        cloud, jumps = step.jumps(cloud, share, _lasting_share(step, cloud))
        rest = step.each(lambda x, mu: step.mean_field_drift(t, x, mu), cloud)
        whole, bridge = _noise_increments(step, cloud)

        def stage(x: Array, item: Any) -> tuple[Array, None]:
            (late, jump), now = item, cloud.moved(x)
            part, sign = jnp.where(late, 1 - share, share), jnp.where(late, -1, 1)
            push = part * (h * rest + whole) + sign * jnp.sqrt(share * (1 - share)) * bridge + jump
            theta = jnp.where(late, _theta(first, step.each_alone(rate, now)), 0.5)
            return _stage(step, now, t + (late * share + part / 2) * h, part * h, push, theta), None

        # Unrolled, the stages fuse with the random number generator into one kernel. That suits a
        # GPU, but is too large for a CPU to vectorise.
        stages = np.array([False, True]), jumps
        return cloud.moved(lax.scan(stage, cloud.x, stages, unroll=tracing_for_gpu())[0])

    def respond(self, local: Array, rest: Array) -> tuple[Array, Array]:
        share = _early_share(jnp.max(jnp.abs(local), axis=-1, keepdims=True))
        early, late = (1 / (1 - part * local / 2) for part in (share, 1 - share))
        onward = 1 + (1 - share) * local * late
        change = (share * early * onward + (1 - share) * late) * (local + rest)
        return change, share * jnp.abs(early * onward) ** 2 + (1 - share) * jnp.abs(late) ** 2


def _lasting_share(step: Step, cloud: Cloud) -> Array | None:
    """How much of a jump b1 leaves for the next one to start from, in each coordinate.

    It is None for compensated jumps. They stay at the step's start with their compensator, so that
    the two still cancel on average.
    """
    if not step.has("x_in_uncompensated_jumps"):
        return None

    def share(x: Array, mu: Measure) -> Array:
        slopes = jnp.diagonal(jnp.array(jacobian(partial(step.local_drift, step.t, mu=mu), x)))
        return jnp.exp(jnp.minimum(step.h * slopes, 0)).reshape(x.shape)

    return step.each_alone(share, cloud)


def _theta(before: Array, after: Array) -> Array:
    """The θ-method's weight: 1/2, but up to 1 if the stiff rate changed much in the first stage.

    The particle must then be far out, and backward Euler drains a fast nonlinear oscillation.
    """
    return jnp.clip(4 * jnp.abs(after - before) / (after + before + 8), 0.5, 1)


def _noise_increments(step: Step, cloud: Cloud) -> list[Array]:
    """g ΔB, and an independent copy Z. A share s of the step has s g ΔB + √(s (1 - s)) Z."""
    increments = [jnp.zeros_like(cloud.x)] * 2
    for common in (False, True):
        if not step.has("common_diffusion" if common else "diffusion"):
            continue

        def move(x: Array, mu: Measure, dws: list[Array], common: bool = common) -> list[Array]:
            return [step.noise(step.t, x, mu, dw, common=common) for dw in dws]

        dws = [step.dw(common=common), step.spare_dw(common=common)]
        increments = [*map(jnp.add, increments, step.each(move, cloud, dws))]
    return increments


def _stage(step: Step, cloud: Cloud, t: Array, tau: Array, push: Array, theta: ArrayLike) -> Array:
    """x + (I - θ τ J)⁻¹ (τ b1 + push), for all particles."""
    b1, x = step.local_drift, cloud.x

    def solved(x: Array, mu: Measure, t: Array, weight: Array, move: Array) -> Any:
        matrix = scaled(weight, jacobian(partial(b1, t, mu=mu), x))
        solution, determinant = solve_implicit(matrix, move)
        # Where b1 repels faster than the stage can follow, the implicit move would point backwards.
        repels = (determinant < 0.5) | (trace(matrix) > 0.5)
        is_idle = step.has("x_in_uncompensated_jumps") and ~jnp.array(matrix).any(axis=1).reshape(
            x.shape
        )
        return solution, repels, 1 + 2 * spectral_radius(matrix), is_idle

    move = tau * step.each_alone(lambda x, mu, t: b1(t, x, mu), cloud, t) + push
    solution, repels, damping, is_idle = step.each_alone(solved, cloud, t, theta * tau, move)
    solution = jnp.where(repels, move / damping, as_rows(solution).reshape(x.shape))
    # A coordinate that b1 leaves alone, such as a count, must not even be rounded.
    return x + jnp.where(is_idle, move, solution)


def _early_share(rate: Array) -> Array:
    """The first stage's share of the step: 2 / |hJ|, and at most a half."""
    return 2 / jnp.maximum(rate, 4)
