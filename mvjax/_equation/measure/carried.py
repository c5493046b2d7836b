"""What a run carries from step to step beside its particles."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

SCORE = "score"
"""The name of each path's score: zeros, whose derivative is that of its log-likelihood."""
SELECTION = "selection"
"""The name of each particle's ancestor and weight, and of their system's growth."""
IN_LAW = "in_law"
"""The name of each particle's weight in `mu`, in a run whose tagged particles have none."""
WITHIN_STEP = "within_step"
"""The name of what a tracker passes to later ones in the same step. It is dropped after them."""


class Carried(NamedTuple):
    """Named values, each an array or a nested dict of arrays. A `Tracker` owns each name.

    Sharding, replicas, continuation, checkpoints and saved results treat all names alike.

    Attributes:
        per_particle: Inside a step these are `(..., N)`, for this device's particles. In a
            `Solution` they are `([R,] N, ...)`.
        per_system: Of any shape, and equal on all of a system's devices.
    """

    per_particle: dict[str, PyTree]
    per_system: dict[str, PyTree]

    def with_per_particle(self, name: str, value: PyTree) -> "Carried":
        return self._replace(per_particle=self.per_particle | {name: value})

    def with_per_system(self, name: str, value: PyTree) -> "Carried":
        return self._replace(per_system=self.per_system | {name: value})

    def only(self, names: Collection[str]) -> "Carried":
        return Carried(*({k: v for k, v in part.items() if k in names} for part in self))

    def without(self, names: Collection[str]) -> "Carried":
        return Carried(*({k: v for k, v in part.items() if k not in names} for part in self))

    def merged(self, other: "Carried") -> "Carried":
        return Carried(self.per_particle | other.per_particle, self.per_system | other.per_system)

    def map(self, per_particle: Callable[..., Any], per_system: Callable[..., Any]) -> "Carried":
        """Apply one function to each per-particle array, and another to each per-system one."""
        return Carried(
            jax.tree.map(per_particle, self.per_particle), jax.tree.map(per_system, self.per_system)
        )


NOTHING = Carried({}, {})


def weights_in(carried: Carried) -> Any:
    """The particles' Feynman–Kac weights, whose mean is 1, or None if the model gives none."""
    return carried.per_particle.get(SELECTION, {}).get("weight")


def ancestors_in(carried: Carried) -> Any:
    """The number that each particle's ancestor had at the start, or None without selection."""
    return carried.per_particle.get(SELECTION, {}).get("ancestor")
