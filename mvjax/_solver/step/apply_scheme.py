"""Call a scheme, and check that it has taken a whole step."""

import dataclasses

from mvjax._base.errors import UnsupportedError
from mvjax._solver.step.cloud import Cloud
from mvjax._solver.step.raw_step import Noise, RawStep
from mvjax._solver.step.refusal import refusal
from mvjax._solver.step.scheme import Scheme
from mvjax._solver.step.step import Step

_HOW_TO_TAKE = {
    Noise.BROWNIAN: "step.dw()",
    Noise.COMMON: "step.dw(common=True)",
    Noise.JUMPS: "step.jumps, step.add_jumps or step.between_jumps",
    Noise.SHOCKS: "step.jumps or step.add_jumps",
    Noise.STABLE: "step.jumps without a share, or step.add_jumps",
}


def apply_scheme(scheme: Scheme, step: RawStep, cloud: Cloud) -> Cloud:
    """The cloud after the scheme's step, before any wall."""
    if reason := refusal(scheme, step.info):
        raise UnsupportedError(reason)
    step, name = dataclasses.replace(step, first=cloud.x, taken=set()), type(scheme).__name__
    end = scheme.step(Step(step), cloud)
    if not isinstance(end, Cloud):
        raise TypeError(
            f"{name}.step returned a {type(end).__name__}, and not a cloud. Return "
            "step.move(cloud, change), or cloud.moved(x) for new particles x."
        )
    if end.x.shape != cloud.x.shape:
        raise ValueError(
            f"{name}.step turned particles of shape {cloud.x.shape} into {end.x.shape}. They lie "
            "along the last axis, and each must keep its shape."
        )
    if end.score is None and cloud.score is not None:
        raise TypeError(
            f"{name}.step returned a cloud without its score, so a derivative in a jump rate "
            "would be wrong. Return cloud.moved(x) for new particles x."
        )
    for noise in _noises_of(step):
        if noise not in step.taken:
            raise UnsupportedError(
                f"{name}.step leaves out the model's {noise.value}. Use step.move, or "
                f"{_HOW_TO_TAKE[noise]}."
            )
    return end if end.x.dtype == cloud.x.dtype else end.moved(end.x.astype(cloud.x.dtype))


def freezes_jumps(scheme: Scheme, step: RawStep, cloud: Cloud) -> bool:
    """Whether a scheme takes all of a step's jumps from one point. It traces the step."""
    step = dataclasses.replace(step, in_turn=[])
    apply_scheme(scheme, step, cloud)
    return not any(step.in_turn)


def _noises_of(step: RawStep) -> list[Noise]:
    info = step.info
    has = {
        Noise.BROWNIAN: info.has_diffusion,
        Noise.COMMON: info.has_common_noise,
        Noise.JUMPS: bool(step.sources),
        Noise.SHOCKS: info.has_common_jumps,
        Noise.STABLE: info.has_stable_increments,
    }
    return [noise for noise in Noise if has[noise]]
