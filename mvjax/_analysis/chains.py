"""Independent particle systems that run on in windows, for time averages."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from mvjax._core.errors import ConvergenceError
from mvjax._core.model import Model
from mvjax._engine.kernels import Observer
from mvjax._engine.solve import solve
from mvjax._schemes.base import Scheme

REPLICAS = 16
_LOOKS_AT_ONCE = 64


@dataclasses.dataclass
class Clock:
    """The time budget. `status` says what is known so far, for when it runs out."""

    budget: float
    show: Callable[[float], None]
    status: str = "The system had not settled."
    began: float = dataclasses.field(default_factory=time.monotonic)

    @property
    def spent(self) -> float:
        return time.monotonic() - self.began

    def check(self) -> None:
        self.show(self.spent)
        if self.spent > self.budget:
            raise ConvergenceError(
                f"The budget of {self.budget:g} s ran out. {self.status} Raise budget or atol."
            )


@dataclasses.dataclass
class Chains:
    """Runs each of `REPLICAS` clouds. Calls with the same `window` share their noise."""

    model: Model
    scheme: Scheme
    observe: Observer
    key: Array
    clock: Clock
    template: Any = None  # One value of `observe`.

    def run(
        self, clouds: list[Any], window: int, looks: int, every: float, dt: float, noise_dt: float
    ) -> np.ndarray:
        """Move the clouds on in place, and return `(REPLICAS, looks, numbers)` observations."""
        rows = []
        for replica, x in enumerate(clouds):
            key = jax.random.fold_in(self.key, window * REPLICAS + replica)
            options: Any = {"dt": dt, "noise_dt": noise_dt, "scheme": self.scheme, "key": key}
            seen = []
            for start in range(0, looks, _LOOKS_AT_ONCE):
                self.clock.check()
                ts = every * np.arange(start + 1, min(start + _LOOKS_AT_ONCE, looks) + 1)
                x = solve(self.model, x, t1=ts[-1], save_at=ts, observe=self.observe, **options)  # noqa: PLW2901
                observed = jax.tree.map(np.asarray, x.observed)
                self.template = jax.tree.map(lambda leaf: leaf[0], observed)
                seen.append(np.hstack([a.reshape(len(ts), -1) for a in jax.tree.leaves(observed)]))
            clouds[replica] = np.asarray(x.final)
            rows.append(np.concatenate(seen))
        if not np.isfinite(rows).all():
            raise ConvergenceError("observe returned a number that is not finite. Correct it.")
        return np.array(rows, float)

    def unflatten(self, numbers: np.ndarray) -> Any:
        """Give a row of numbers the structure that `observe` returns."""
        leaves, structure = jax.tree.flatten(self.template)
        parts = np.split(numbers, np.cumsum([leaf.size for leaf in leaves])[:-1])
        shaped = [part.reshape(leaf.shape)[()] for part, leaf in zip(parts, leaves, strict=True)]
        return structure.unflatten(shaped)


def mean_and_error(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows.mean(axis=0), rows.std(axis=0, ddof=1) / np.sqrt(len(rows))
