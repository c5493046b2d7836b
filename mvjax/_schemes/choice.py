"""Which scheme suits a model, and the order that it has there."""

from mvjax._model.model import Model
from mvjax._model.traits import Traits
from mvjax._schemes.scheme import Scheme
from mvjax._schemes.tamed_euler import TamedEuler
from mvjax._schemes.tamed_weak2 import TamedWeak2


def accurate_scheme(model: Model, shape: tuple[int, ...]) -> Scheme:
    """TamedWeak2 if it accepts the model, and otherwise TamedEuler."""
    traits = Traits.of(model, shape)
    rough = traits.dynamics.has_common_noise or traits.uses_random_batches()
    return TamedWeak2() if not rough and traits.diffusion_is_differentiable() else TamedEuler()


def weak_order(scheme: Scheme, model: Model) -> float:
    """The scheme's weak order on this model. Without taming it is at least 1."""
    return scheme.weak_order if model.growth else max(scheme.weak_order, 1.0)
