"""Which scheme suits a model, and the order that it has there."""

from mvjax._model.boundary import has_walls, walls_of
from mvjax._model.individuals import typical
from mvjax._model.model import Model, StratonovichModel
from mvjax._model.traits import Traits
from mvjax._model.walls import Periodic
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
    batches, dynamics = traits.uses_random_batches(), traits.dynamics
    # Near a wall TamedWeak2 has no higher order, and its stages may leave the model's domain.
    is_rough = batches or _is_bounded(model)
    if not (is_rough or refusal(TamedWeak2(), traits)) and traits.diffusion_is_differentiable():
        return TamedWeak2()
    tames = (batches or model.growth or dynamics.noise_growth) and not refusal(
        SemiImplicit(), traits
    )
    return SemiImplicit() if tames and traits.local_drift_is_differentiable() else TamedEuler()


def refusal(scheme: Scheme, traits: Traits) -> str | None:
    """Why a scheme cannot step a model's jumps or its Stratonovich noise, with the fix."""
    name, dynamics = type(scheme).__name__, traits.dynamics
    sources = dynamics.jumps.sources
    if dynamics.has_common_noise and not scheme.takes_common_noise:
        return (
            f"{name} cannot keep its order with common noise, which makes the law itself rough in "
            "time. Use scheme=mv.TamedEuler() or mv.SemiImplicit()."
        )
    if any(source.common for source in sources) and not scheme.takes_common_jumps:
        return (
            f"{name} cannot keep its order with common jumps, which make the law itself jump "
            "within a step. Use scheme=mv.TamedEuler() or mv.SemiImplicit()."
        ) + _if_your_own(scheme, "takes_common_jumps")
    stable = [k for k, source in enumerate(sources) if source.whole_increments]
    if stable and not scheme.takes_stable_increments:
        return (
            f"{name} needs the time of each jump, but a stable process is drawn as one increment "
            "for a step. Use scheme=mv.TamedEuler(), or for additive noise mv.TamedWeak2()."
        ) + _if_your_own(scheme, "takes_stable_increments")
    if scheme.weak_order > 1 and any(map(traits.jump_depends_on_state, stable)):
        return (
            f"{name} cannot keep its order with stable noise whose size depends on x or mu. Use "
            "scheme=mv.TamedEuler()."
        )
    is_stratonovich = isinstance(dynamics.model, StratonovichModel) and dynamics.has_common_noise
    if is_stratonovich and traits.common_noise_depends_on_law():
        return (
            "A Stratonovich common_diffusion cannot depend on mu: Itô's correction would need its "
            "derivative in the law. Write the model in Itô's form, as a mv.Model."
        )
    return None


def _if_your_own(scheme: Scheme, flag: str) -> str:
    is_built_in = type(scheme).__module__.startswith("mvjax.")
    return "" if is_built_in else f" If your scheme can take them, give it {flag} = True."


def _is_bounded(model: Model) -> bool:
    walls = walls_of(typical(model)) if has_walls(model, quietly=True) else ()
    return not all(isinstance(wall, Periodic) for wall in walls)


def weak_order(scheme: Scheme, model: Model) -> float:
    """The scheme's weak order on this model. Without taming it is at least 1. Walls cap it at 1."""
    order = scheme.weak_order if model.growth else max(scheme.weak_order, 1.0)
    return min(order, 1.0) if _is_bounded(model) else order
