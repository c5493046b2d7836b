"""What the engine asks of a scheme."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from mvjax._schemes.cloud import Cloud
from mvjax._schemes.step import Step


class Scheme(eqx.Module):
    """A time-stepping method.

    Attributes:
        strong_order: The rate in dt of the root-mean-square error of paths.
        weak_order: The rate in dt of the error of expectations. For a model with `growth`
            0 nothing is tamed, and it is at least 1.
        takes_random_batches: Whether its order can bear the noise of `RandomBatch`.
    """

    strong_order: ClassVar[float]
    weak_order: ClassVar[float]
    takes_random_batches: ClassVar[bool] = False

    @abc.abstractmethod
    def step(self, step: Step, cloud: Cloud) -> Cloud:
        """Move one system through one step. The engine calls it.

        Args:
            step: The times, the coefficients, the measure and the noise.
            cloud: The particles at the step's start, along the last axis.

        Returns:
            The cloud at the step's end.

        Raises:
            ValueError: If the scheme cannot keep its orders on this model.
        """

    @abc.abstractmethod
    def tame(self, dt: Array, drift: Array, x: Array, growth: Any) -> Array:
        """Rein in one particle's drift, or one pair's force. The engine calls it.

        Args:
            dt: The length of a whole step.
            drift: The value to tame.
            x: The particle, or the pair's displacement.
            growth: The q for which the drift grows like |x|^(q+1).

        Returns:
            The drift to use.
        """

    def __init_subclass__(cls, **options: Any) -> None:
        # Schemes outside the package may spell these with an underscore, and must not be ignored.
        for name in ("step", "tame", "takes_random_batches"):
            if f"_{name}" in vars(cls) and name not in vars(cls):
                setattr(cls, name, vars(cls)[f"_{name}"])
        super().__init_subclass__(**options)
