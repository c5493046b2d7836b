"""Run systems from three different starts until they agree and stand still."""

from typing import Any, NamedTuple

import numpy as np
from jax.errors import JaxRuntimeError

from mvjax._base.errors import ConvergenceError, SimulationError
from mvjax._base.messages import figures
from mvjax._equation.model import first_step
from mvjax._estimates.limits.chains import Chains
from mvjax._estimates.limits.starts import far_starts, near_starts
from mvjax._estimates.studies import mean_and_error

STEPS_PER_LOOK = 4
_SIGNIFICANT = 5.0  # In standard errors.
_PATIENCE = 256  # Observations in a window, before a gap that does not close is called final.
_GROUPS = (slice(0, 4), slice(4, 8), slice(8, None))  # Above, below, and x0 itself.


class Settled(NamedTuple):
    clouds: list[Any]
    dt: float
    elapsed: float
    relaxation: float  # The time in which the starts' gap falls by a factor e.
    remainder: np.ndarray  # The most that is left of that gap.


def disagreement(
    averages: np.ndarray, tolerance: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The largest gap between the starts' means, and the gap that chance would explain."""
    groups = [averages[group] for group in _GROUPS]
    spreads = np.array([group.var(axis=0, ddof=1) for group in groups])
    # Systems from x0 itself may split between two laws, which must not pass for noise.
    error = np.sqrt(np.minimum(spreads.mean(axis=0), 9 * spreads[:2].mean(axis=0)) / 2)
    return np.ptp(
        [group.mean(axis=0) for group in groups], axis=0
    ), _SIGNIFICANT * error + tolerance


def drift(seen: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """How much the second half of a window differs from the first, beyond chance."""
    first, second = (half.mean(axis=1) for half in np.array_split(seen, 2, axis=1))
    change, error = mean_and_error(second - first)
    return np.maximum(np.abs(change) - _SIGNIFICANT * error - tolerance, 0)


def burn_in(chains: Chains, clouds: list[Any]) -> Settled:
    """Run for ever longer windows of time until the system has settled, or raise."""
    try:
        return _settle(chains, far_starts(chains.model, clouds))
    except (SimulationError, JaxRuntimeError):  # The second is from a check in the user's model.
        return _settle(chains, near_starts(clouds))


def _settle(chains: Chains, clouds: list[Any]) -> Settled:
    looks, elapsed, window = 8, 0.0, 0
    start_gap: Any = None
    before: Any = np.inf, np.inf
    while True:
        probed = (-1, 0, 4) if window else (-1,)
        dt = min(
            first_step(chains.model, clouds[k], implicit=chains.scheme.implicit) for k in probed
        )
        seen = chains.run([(clouds, dt)], window, looks, STEPS_PER_LOOK * dt)[0]
        elapsed, window = elapsed + looks * STEPS_PER_LOOK * dt, window + 1
        if start_gap is None:
            start_gap = disagreement(seen[:, 0], 0)[0]
        late = seen[:, looks // 2 :].mean(axis=1)
        slack = chains.tolerance(late) / 10
        (gap, chance), moving = disagreement(late, slack), drift(seen, slack)
        if window > 1 and (gap <= chance).all() and not moving.any():
            # The gap fell at least from start_gap to chance in this time.
            decay = np.minimum(chance / np.maximum(start_gap, chance), np.exp(-1))
            relaxation = elapsed / -np.log(decay.min())
            return Settled(clouds, dt, elapsed, relaxation, gap + chance)
        apart = " and ".join(figures(late[group].mean(axis=0)) for group in _GROUPS[:2])
        chains.budget.status = f"By t={elapsed:g} the system had not settled: " + (
            "observe was still moving." if moving.any() else f"two starts gave {apart}."
        )
        if looks >= _PATIENCE and moving.any() and moving.max() >= before[1].max():
            raise ConvergenceError(
                f"The system does not settle: at t={elapsed:g}, observe moves faster than before. "
                "It may have no invariant measure. If it is only slow, start nearer to it."
            )
        stuck = (gap > 4 * chance) & (gap > 0.98 * before[0])
        if looks >= _PATIENCE and not moving.any() and stuck.any():
            raise ConvergenceError(
                f"Different starts settle on different laws: at t={elapsed:g}, observe stays at "
                f"{apart}. There seems to be more than one invariant measure. Follow the one "
                "that you want with mv.solve, or observe something that they share."
            )
        looks, before = 2 * looks, (gap, moving)
