"""Which scheme suits a model, and the order that it has there."""

from mvjax._model.model import Model
from mvjax._model.traits import Traits
from mvjax._schemes.scheme import Scheme, check_scheme
from mvjax._schemes.semi_implicit import SemiImplicit
from mvjax._schemes.tamed_euler import TamedEuler
from mvjax._schemes.tamed_weak2 import TamedWeak2


def accurate_scheme(model: Model, shape: tuple[int, ...], chosen: Scheme | None = None) -> Scheme:
    """The user's choice, or TamedWeak2 if it accepts the model.

    Otherwise it is TamedEuler, or if there may be something to tame, the unit-free SemiImplicit.
    """
    if chosen is not None:
        return check_scheme(chosen)
    traits = Traits.of(model, shape)
    batches = traits.uses_random_batches()
    if not (batches or traits.dynamics.has_common_noise) and traits.diffusion_is_differentiable():
        return TamedWeak2()
    tames = batches or model.growth or traits.dynamics.noise_growth
    return SemiImplicit() if tames and traits.local_drift_is_differentiable() else TamedEuler()


def weak_order(scheme: Scheme, model: Model) -> float:
    """The scheme's weak order on this model. Without taming it is at least 1."""
    return scheme.weak_order if model.growth else max(scheme.weak_order, 1.0)
