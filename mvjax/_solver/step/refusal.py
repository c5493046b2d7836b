"""The models on which a scheme cannot keep its declared orders."""

from mvjax._equation.model import ModelInfo
from mvjax._solver.step.scheme import Scheme, is_written_by_user


def refusal(scheme: Scheme, info: ModelInfo) -> str | None:
    """Why a scheme cannot step a model's jumps or its Stratonovich noise, with the fix."""
    name = type(scheme).__name__
    if info.has_common_noise and not scheme.takes_common_noise:
        return (
            f"{name} cannot keep its order with common noise, which makes the law itself rough in "
            "time. Use scheme=mv.TamedEuler() or mv.SemiImplicit()."
        )
    if info.has_common_jumps and not scheme.takes_common_jumps:
        return (
            f"{name} cannot keep its order with common jumps, which make the law itself jump "
            "within a step. Use scheme=mv.TamedEuler() or mv.SemiImplicit()."
        ) + _if_your_own(scheme, "takes_common_jumps")
    if info.has_stable_increments and not scheme.takes_stable_increments:
        return (
            f"{name} needs the time of each jump, but a stable process is drawn as one increment "
            "for a step. Use scheme=mv.TamedEuler(), or for additive noise mv.TamedWeak2()."
        ) + _if_your_own(scheme, "takes_stable_increments")
    if scheme.weak_order > 1 and info.stable_jumps_depend_on_state:
        return (
            f"{name} cannot keep its order with stable noise whose size depends on x or mu. Use "
            "scheme=mv.TamedEuler()."
        )
    if info.is_stratonovich and info.common_noise_depends_on_law:
        return (
            "A Stratonovich common_diffusion cannot depend on mu: Itô's correction would need its "
            "derivative in the law. Write the model in Itô's form, as a mv.Model."
        )
    return None


def _if_your_own(scheme: Scheme, flag: str) -> str:
    advice = f" If your scheme can take them, give it {flag} = True."
    return advice if is_written_by_user(scheme, "step") else ""
