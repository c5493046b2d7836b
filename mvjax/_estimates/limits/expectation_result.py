"""What `expectation` returns."""

import dataclasses
from typing import Any

from mvjax._base.drawable import Drawable
from mvjax._base.messages import with_errors


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Expectation(Drawable):
    """An observable of the limiting equation, with a bound on its error.

    Attributes:
        value: What `observe` returns at `t1`, as dt → 0 and N → ∞.
        error: The same structure. With 95% confidence, every true value is this near.
        error_parts: The shares of "sampling", "step", "particles" and "rounding" in `error`.
        converged: Whether `error` meets the tolerance. If not, the call has warned.
        scheme: The name of the scheme.
        dt: The shortest step in the value.
        n: The particles in the largest systems.
        systems: How many independent systems were simulated.
        particle_steps: The steps that all their particles took together.
        seconds: The time that it took, compilation included.
        gradient: For each name in `wrt`, the derivative of `value`, in the same structure. The axes
            of a field come last. A name with several leaves, as "x0" may have, gives one key each.
            Without `wrt` it is None.
        gradient_error: The same structure. The 95% hold for the values and derivatives at once.
    """

    value: Any
    error: Any
    error_parts: dict[str, Any]
    converged: bool
    scheme: str
    dt: float
    n: int
    systems: int
    particle_steps: int
    seconds: float
    gradient: Any = None
    gradient_error: Any = None
    # Each level's dt, with the `(levels, numbers)` values that it gives and their standard errors.
    _by_step: Any = None

    def __repr__(self) -> str:
        shortfall = "" if self.converged else " above the tolerance"
        title = f"{type(self).__name__}, with 95% errors{shortfall}"
        rows = with_errors(self.value, self.error)
        for name, slope in (self.gradient or {}).items():
            rows += with_errors(slope, self.gradient_error[name], f"d {{}} / d {name}")
        how = (
            f"  by {self.scheme} down to dt={self.dt:g}, in {self.systems} systems of up to "
            f"{self.n} particles: {self.particle_steps:.1e} particle-steps, {self.seconds:.1f} s"
        )
        return "\n".join([title, *rows, *[how] * bool(self.systems)])
