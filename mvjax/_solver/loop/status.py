"""Find what went wrong in a run, and turn it into a message that names the fix."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.checks import is_traced, is_zero
from mvjax._base.errors import DerivativeError, SimulationError
from mvjax._base.numerics import array_namespace
from mvjax._compiler.runtime import device_of, filter_jit, is_cpu_target
from mvjax._equation.laws import Source
from mvjax._equation.measure import RADIUS_FIX
from mvjax._equation.model import OUTSIDE_FIX, Model, ModelInfo, defines, noise_growth_of
from mvjax._solver.loop.adaptive import log_in
from mvjax._solver.loop.layout import Layout
from mvjax._solver.noise import MOST_JUMPS_PER_STEP
from mvjax._solver.step import MAX_DELAY_FIX, PAST_CHANGED, Fault, Scheme, State

_FAULTS = {
    Fault.PARAMETER: ValueError(
        "A rate or a law's scale is negative or not finite, a Stable is outside 0 < alpha < 2 or "
        f"-1 ≤ skew ≤ 1, or rate × dt is above {MOST_JUMPS_PER_STEP}. Correct the parameter, or "
        "lower dt."
    ),
    Fault.RADIUS: ValueError(
        f"CellList's radius is above half of its period, or is not positive. {RADIUS_FIX}"
    ),
    Fault.WALLS: ValueError(
        "The model's walls cross, two of them share a side, or Reset's to is not inside them. Give "
        "each coordinate at most one low and one high, with low < high and to between them."
    ),
    Fault.OUTSIDE: ValueError(
        "x0 has a particle outside the model's walls. Start from a law that stays within them, "
        "such as mv.Uniform or mv.PointMass, or clip the particles first. For periodic walls, wrap "
        "them: low + (x - low) % (high - low)."
    ),
    Fault.NO_COMPENSATOR: ValueError(
        "jump grows like |z|^alpha or faster, so ∫ γ ν(dz) is infinite for this Stable and the "
        "jumps cannot be compensated. Make jump grow more slowly, or use mv.TemperedStable."
    ),
    Fault.SIGNAL: ValueError(f"The model has read a Signal outside its times. {OUTSIDE_FIX}"),
    Fault.PAST_CHANGED: ValueError(PAST_CHANGED),
    Fault.DELAY: ValueError(
        "A delay is negative, or reaches further back than this run or the one that it continues "
        f"has kept. {MAX_DELAY_FIX}"
    ),
    Fault.EXTINCT: SimulationError(
        "All particles of a system have died in one step, so none is left to copy. Raise n, lower "
        "dt, or start further from where they are killed."
    ),
    Fault.SAVE_AT: ValueError("save_at is out of order, or outside [t0, t1]. Sort or trim it."),
    Fault.ZERO_RATE: DerivativeError(
        "At a rate of 0 no jump happens, so the derivative with respect to the rate cannot be "
        "estimated. Use a small positive rate, or wrap it in jax.lax.stop_gradient."
    ),
    Fault.NEGATIVE_RATE: SimulationError(
        "A particle's jump rate was negative or NaN, and not between 0 and the declared bound. "
        "TamedEuler and Euler take all of a step's jumps from its start, so two deaths can take a "
        "count of 1 below 0: use scheme=mv.TamedWeak2() or mv.SemiImplicit(), which take them in "
        "turn. If a drift or a diffusion leads there, clip the rate at 0."
    ),
    Fault.RATE_BOUND: SimulationError(
        "A particle's jump rate exceeded the declared bound, or was negative or NaN. Raise "
        "bound= in CompoundPoisson, or clip the rate to lie between 0 and the bound."
    ),
    Fault.NOT_COMMUTING: SimulationError(
        "The columns of this model's diffusion do not commute, so TamedMilstein would have "
        "strong order 1/2 and not 1. Use TamedEuler for paths, or TamedWeak2 for expectations."
    ),
    Fault.START: ValueError("x0 has a particle that is not finite. Remove or replace NaN and inf."),
}


class Status(NamedTuple):
    """Whether a run is sound so far, over all replicas."""

    ok: Array
    faults: Array
    failed_at: Array  # If a particle is not finite now, when one first was not. Otherwise infinity.
    was_nonfinite: Array  # Whether a mean was ever not finite, even if all particles are now.
    stall: Array | None = None  # As in `StepLog`, for the replica with the longest step at a stall.


def status_of(layout: Layout, state: State, t: ArrayLike, faults: Any) -> Status:
    """The status of a state at the time `t`, with `faults` that were found elsewhere."""
    log = log_in(state.carried)
    arrays = [state.x, state.failed_at, state.faults, *([log.stall] if log else [])]
    if is_traced((arrays, faults)) or layout.mesh or not is_cpu_target(device_of(state.x)):
        return _compiled_status(layout, arrays, t, faults)
    return _status(layout, [*map(np.asarray, arrays)], t, faults)  # There is nothing to compile.


def _status(layout: Layout, arrays: list[Any], t: ArrayLike, faults: Any) -> Status:
    xp, (x, failed_at, own, *stalls) = array_namespace(arrays), map(layout.unpad_replicas, arrays)
    finite = xp.isfinite(x[..., : layout.n]).all()
    first, faults = failed_at.min(), faults | own.max()
    failed_at = xp.where(finite, xp.inf, xp.minimum(first, t))
    rows = [stall.reshape(-1, 4) for stall in stalls]
    stalls = [each[each[:, 1].argmax()] for each in rows]
    return Status(finite & (faults == 0), faults, failed_at, first < xp.inf, *stalls)


@filter_jit
def _compiled_status(layout: Layout, *arguments: Any) -> Status:
    return _status(layout, *lax.stop_gradient(arguments))


def blow_up_advice(
    scheme: Scheme, model: Model, info: ModelInfo, dt: float | None, sources: tuple[Source, ...]
) -> str:
    """The advice for a blow-up. `dt` is None where the user does not choose it."""
    untamed = (
        "No scheme tames mean_field_drift, which may be fast on a wide cloud: pass growth= to "
        "mu.convolve for a superlinear kernel, start from a narrower cloud"
    )
    if info.drift_mixes_x_and_law and not defines(model, "local_drift"):
        advice = untamed
    else:
        if type(scheme).__name__ == "Euler":
            advice = "Euler does not tame the drift: use scheme=mv.TamedEuler()"
        elif isinstance(model.growth, int | float) and model.growth == 0:
            advice = "If local_drift grows like |x|^(q+1), set growth = q on the model to tame it"
        else:
            advice = "Check that growth is large enough"
        if info.drift_mixes_x_and_law:
            advice += f". {untamed}"
        elif defines(model, "mean_field_drift"):
            advice += ", and keep any superlinear term in x in local_drift"
    noise = "If the noise grows like |x|^(r+1), set noise_growth = r. "
    noise *= is_zero(noise_growth_of(model))
    if any(source.tail_index is not None for source in sources):
        noise += "A stable jump may also have overflowed: for a small alpha, use float64. "
    if info.has_integers:
        advice = (
            "An integer leaf becomes so if a jump in it is not a whole number, or takes it to 2^24 "
            f"in float32: round the jump, or use float64. {advice}"
        )
    if info.has_weights:
        advice = f"All become so if a feynman_kac_rate is NaN or +inf. {advice}"
    if info.delays:
        advice = f"The past is NaN beyond max_delay, so check that it is enough. {advice}"
    if info.signals:
        advice = f"A Signal is NaN outside its times, so check that they are enough. {advice}"
    domain = "Also check that no coefficient leaves its domain, as sqrt and log can."
    if dt is None:
        return f"{advice}. {noise}{domain}"
    return (
        f"{advice}, or choose a dt below {dt:g}. {noise}{domain} With throw=False you get the "
        "result, and sol.ok is false."
    )


def raise_failure(status: Status, *, fix: str) -> None:
    """Raise the error for a status that is not ok. `fix` is the advice for a blow-up."""
    for fault, error in _FAULTS.items():
        if int(status.faults) & fault:
            raise type(error)(*error.args)
    if int(status.faults) & (Fault.STALLED | Fault.MAX_STEPS):
        raise SimulationError(_stall_message(status))
    t = float(status.failed_at)
    raise SimulationError(f"A particle became non-finite at t={t:.6g}. {fix}")


def _stall_message(status: Status) -> str:
    t, step, coordinate, mean = np.asarray(status.stall).tolist()
    cause = f"for the error in coordinate {coordinate:.0f} of x, whose mean is {mean:.3g} there"
    if int(status.faults) & Fault.STALLED:
        return (
            f"The step shrinks without end at t={t:.6g}. Even {step:.2g} is too long {cause}. The "
            "solution may blow up at that time, or leave a coefficient's domain: check the model, "
            "or choose an earlier t1. If that coordinate should be 0, give Adaptive an atol."
        )
    return (
        f"The run would take more than max_steps: at t={t:.6g} the step is down to {step:.2g}, "
        f"{cause}. Use scheme=mv.TamedWeak2(), or for a stiff drift mv.SemiImplicit(). Or raise "
        "Adaptive's rtol, atol or max_steps."
    )
