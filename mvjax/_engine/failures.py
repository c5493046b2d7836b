"""Turn what went wrong in a run into a message that names the fix."""

import math
from typing import Any

from mvjax._base.errors import DerivativeError, SimulationError
from mvjax._noise.events import MOST_JUMPS_PER_STEP
from mvjax._schemes.cloud import Fault

_FAULTS = {
    Fault.PARAMETER: ValueError(
        "A rate or a law's scale is negative or not finite, or rate × dt is above "
        f"{MOST_JUMPS_PER_STEP}. Correct the parameter, or lower dt."
    ),
    Fault.SAVE_AT: ValueError("save_at is out of order, or outside [t0, t1]. Sort or trim it."),
    Fault.ZERO_RATE: DerivativeError(
        "At a rate of 0 no jump happens, so the derivative with respect to the rate cannot be "
        "estimated. Use a small positive rate, or wrap it in jax.lax.stop_gradient."
    ),
    Fault.RATE_BOUND: SimulationError(
        "A particle's jump rate exceeded the declared bound, or was negative or NaN. Raise "
        "bound= in CompoundPoisson, or clip the rate to lie between 0 and the bound."
    ),
    Fault.NOT_COMMUTING: SimulationError(
        "The columns of this model's diffusion do not commute, so TamedMilstein would have "
        "strong order 1/2 and not 1. Use TamedEuler for paths, or TamedWeak2 for expectations."
    ),
}


def likely_fix(scheme: Any, growth: Any, dt: float) -> str:
    """The advice for a blow-up."""
    if type(scheme).__name__ == "Euler":
        advice = "Euler does not tame the drift: use scheme=mv.TamedEuler()"
    elif isinstance(growth, int | float) and growth == 0:
        advice = "If local_drift grows like |x|^(q+1), set growth = q on the model to tame it"
    else:
        advice = "Check that growth is large enough and that only local_drift is superlinear"
    return (
        f"{advice}, or choose a dt below {dt:g}. Also check that no coefficient leaves its "
        "domain, as sqrt and log can. With throw=False you get the result, and sol.ok is false."
    )


def fail(faults: Any, failed_at: Any, *, fix: str) -> None:
    """Raise the error for a verdict that is not clean."""
    for fault, error in _FAULTS.items():
        if int(faults) & fault:
            raise type(error)(*error.args)
    if float(failed_at) == -math.inf:
        raise ValueError("x0 has a particle that is not finite. Remove or replace NaN and inf.")
    raise SimulationError(f"A particle became non-finite at t={float(failed_at):.6g}. {fix}")
