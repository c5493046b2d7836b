"""What `control` returns."""

import dataclasses
from typing import Any

import numpy as np

from mvjax._base.drawable import Drawable
from mvjax._base.messages import with_errors


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Control(Drawable):
    """A trained policy, and what it costs.

    Attributes:
        model: The model with its trained fields.
        cost: One particle's mean cost under it, on fresh noise, as dt → 0 and N → ∞.
        error: With 95% confidence, this model's true cost is so near. It says nothing of how much
            cheaper a policy of another form would be.
        converged: Whether no gain above the tolerance is left. If not, the call has warned.
        exploitability: In a game, what one agent gains by training a reply. Otherwise None.
        exploitability_error: A 95% bound on the noise in that.
        training_costs: The cost that each update saw, on its own few particles and long steps.
        dt: The step of the last updates.
        n: The particles in each of their systems.
        seconds: The time that it took, compilation included.
    """

    model: Any
    cost: float
    error: float
    converged: bool
    exploitability: float | None
    exploitability_error: float | None
    training_costs: np.ndarray
    dt: float
    n: int
    seconds: float

    def __repr__(self) -> str:
        rows = with_errors({"cost": self.cost}, self.error)
        if is_game := self.exploitability is not None:
            rows += with_errors({"exploitability": self.exploitability}, self.exploitability_error)
        title = f"Control of a {'game' if is_game else 'planner'}, with 95% errors"
        how = (
            f"  after {len(self.training_costs)} updates on {self.n} particles, down to "
            f"dt={self.dt:g}, in {self.seconds:.1f} s"
        )
        return "\n".join([title + ("" if self.converged else ", not converged"), *rows, how])
