"""Which scheme suits a model, and the order that it has there."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from mvjax._base.checks import is_zero
from mvjax._base.errors import DerivativeError
from mvjax._compiler.jaxpr import has_derivative
from mvjax._equation.measure import RandomBatch
from mvjax._equation.model import (
    Dynamics,
    Frame,
    Model,
    ModelInfo,
    Periodic,
    has_walls,
    mock_measure,
    representative,
    walls_of,
)
from mvjax._solver.schemes.semi_implicit import SemiImplicit
from mvjax._solver.schemes.tamed_euler import TamedEuler
from mvjax._solver.schemes.tamed_weak2 import TamedWeak2
from mvjax._solver.step import Scheme, check_scheme, refusal


def accurate_scheme(
    model: Model,
    shape: tuple[int, ...],
    chosen: Scheme | None = None,
    info: ModelInfo | None = None,
) -> Scheme:
    """The user's `chosen` scheme, or else TamedWeak2 if it accepts the model.

    Otherwise it is the `first_order_scheme`.
    """
    if chosen is not None:
        return check_scheme(chosen)
    info = info or ModelInfo.of(model, shape)
    (dynamics, t, x, mu), batches = _at_origin(model, shape), info.measure.uses(RandomBatch)
    # Near a wall TamedWeak2 has no higher order, and its stages may leave the model's domain.
    if not (batches or _is_bounded(model) or refusal(TamedWeak2(), info)):
        with contextlib.suppress(DerivativeError):  # It needs the derivative of g.
            jax.eval_shape(jax.jacfwd(lambda x: dynamics.diffusion(t, x, mu)), x)
            return TamedWeak2()
    return first_order_scheme(model, shape, info)


def first_order_scheme(model: Model, shape: tuple[int, ...], info: ModelInfo) -> Scheme:
    """TamedEuler, or if there may be something to tame, the unit-free SemiImplicit."""
    (dynamics, t, x, mu), batches = _at_origin(model, shape), info.measure.uses(RandomBatch)
    if not (batches or model.growth or dynamics.noise_growth) or refusal(SemiImplicit(), info):
        return TamedEuler()
    is_differentiable = has_derivative(lambda x: dynamics.local_drift(t, x, mu), x)
    return SemiImplicit() if is_differentiable else TamedEuler()


def has_root_in_noise(model: Model, shape: tuple[int, ...]) -> bool:
    dynamics, *point = _at_origin(model, shape)
    return dynamics.has_root_in_noise(*point)


def _at_origin(model: Model, shape: tuple[int, ...]) -> tuple[Dynamics, Any, Any, Any]:
    """The model's coefficients, and a t, an x and a `mu` at which to trace them."""
    dynamics = Dynamics(model, Frame(shape, jnp.result_type(float)))
    return dynamics, jnp.zeros(()), jnp.zeros(shape), mock_measure(jnp.zeros((2, *shape)), model)


def _is_bounded(model: Model) -> bool:
    walls = walls_of(representative(model)) if has_walls(model, quietly=True) else ()
    return not all(isinstance(wall, Periodic) for wall in walls)


def weak_order(scheme: Scheme, model: Model, info: ModelInfo | None = None) -> float:
    """The scheme's weak order on this model. Without taming it is at least 1.

    Walls cap it at 1, as does whatever else the `info` shows to be first order.
    """
    order = max(scheme.weak_order, 1.0) if is_zero(model.growth) else scheme.weak_order
    return min(order, 1.0) if _is_bounded(model) or (info and info.has_first_order_part) else order
