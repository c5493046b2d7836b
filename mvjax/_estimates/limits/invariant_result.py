"""What `invariant_measure` returns."""

import dataclasses
from typing import Any

from mvjax._base.drawable import Drawable
from mvjax._base.messages import with_errors
from mvjax._estimates.limits.chains import REPLICAS


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class InvariantMeasure(Drawable):
    """The stationary value of an observable.

    Attributes:
        value: What `observe` returns, in equilibrium. By default {"mean": ..., "var": ...}.
        error: The same structure. With 95% confidence, every true value is this near.
        error_parts: The shares of "sampling", "step", "particles" and "burn_in" in `error`.
        particles: A sample of the law, from the last state of all systems.
        dt: The step that was chosen.
        n: The particles in each of the 16 systems.
        burn_in: The simulated time that was discarded.
        averaged: The simulated time that was averaged over.
        seconds: The time that it took, compilation included.
        scheme: The name of the scheme.
        converged: Whether `error` meets the tolerance. If not, the call has warned.
    """

    value: Any
    error: Any
    error_parts: dict[str, Any]
    particles: Any
    dt: float
    n: int
    burn_in: float
    averaged: float
    seconds: float
    scheme: str = ""
    converged: bool = True

    def __repr__(self) -> str:
        rows = with_errors(self.value, self.error)
        how = (
            f"  from {REPLICAS} systems of {self.n} particles at dt={self.dt:g}, averaged for "
            f"t={self.averaged:g} after a burn-in of {self.burn_in:g}, in {self.seconds:.1f} s"
        )
        shortfall = "" if self.converged else " above the tolerance"
        return "\n".join([f"InvariantMeasure, with 95% errors{shortfall}", *rows, how])
