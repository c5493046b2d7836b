"""What the engine asks of a scheme."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mvjax._base.linalg import VectorField
from mvjax._solver.step.cloud import Cloud
from mvjax._solver.step.step import Step


class Scheme(eqx.Module):
    """A time-stepping method. For one of your own, subclass this and write `step`.

    Fields are traced, as a model's are. The class attributes below describe the scheme, and all
    have defaults.

    Attributes:
        strong_order: The rate in dt of the root-mean-square error of paths.
        weak_order: The rate in dt of the error of expectations. For a model with `growth`
            0 nothing is tamed, and it is at least 1.
        takes_common_noise: Whether it keeps its orders with a `common_diffusion`.
        takes_random_batches: Whether its order can bear the noise of `RandomBatch`.
        takes_common_jumps: Whether it adds jumps that all particles share.
        takes_stable_increments: Whether it adds a stable process's increments.
        implicit: Whether it solves for `local_drift`, and so neither tames it nor needs a step
            that follows it.
        drift_stages: In how many parts it adds a step's drift to x. Each is rounded.
        splits_noise: Whether it adds the noise apart from the drift.
        takes_jumps_in_turn: Whether a particle's second jump in a step may start where its first
            ended. If so, and the step does that, a GPU prepares for it. It changes no result.

    Examples:
        >>> class Balanced(mv.Scheme):  # No step moves a particle by more than 1.
        ...     def step(self, step, cloud):
        ...         def change(x, mu, dw):
        ...             drift, noise = step.drift(step.t, x, mu), step.noise(step.t, x, mu, dw)
        ...             return jnp.tanh(drift * step.h + noise)
        ...
        ...         return step.move(cloud, change)
    """

    strong_order: ClassVar[float] = 0.5
    weak_order: ClassVar[float] = 0.5
    takes_common_noise: ClassVar[bool] = True
    takes_random_batches: ClassVar[bool] = False
    takes_common_jumps: ClassVar[bool] = False
    takes_stable_increments: ClassVar[bool] = False
    implicit: ClassVar[bool] = False
    drift_stages: ClassVar[int] = 1
    splits_noise: ClassVar[bool] = False
    takes_jumps_in_turn: ClassVar[bool] = True

    @abc.abstractmethod
    def step(self, step: Step, cloud: Cloud) -> Cloud:
        """Move one system through one step. The engine calls it.

        Args:
            step: The times, the coefficients, the measure and the noise.
            cloud: The particles at the step's start, along the last axis.

        Returns:
            The cloud at the step's end.

        Raises:
            UnsupportedError: If the scheme cannot keep its orders on this model.
        """

    def tame(self, dt: Array, drift: Array, x: Array, growth: ArrayLike) -> Array:
        """Rein in one particle's drift, or one pair's force. The default leaves it alone.

        Args:
            dt: The length of a whole step.
            drift: The value to tame.
            x: The particle, or the pair's displacement.
            growth: The q for which the drift grows like |x|^(q+1).

        Returns:
            The drift to use.
        """
        return drift

    def tame_field(self, dt: Array, field: VectorField, x: Array, growth: ArrayLike) -> Array:
        """`tame` for `field(x)`. A scheme that needs more than the value overrides this."""
        return self.tame(dt, field(x), x, growth)

    def noise_factor(self, dt: Array, level: VectorField, x: Array, growth: ArrayLike) -> Array:
        """The factor that reins in one particle's g, g0 and γ. The default is 1.

        Args:
            dt: The length of a whole step.
            level: Each coordinate's standard deviation over √time, as a function of x.
            x: The particle.
            growth: The model's `noise_growth`.
        """
        return jnp.ones_like(x)

    def respond(self, local: Array, rest: Array) -> tuple[Array, Array]:
        """How a step acts on linear modes, which is how stiffness is judged. This is Euler's.

        If you write a `step` and not this, only a pilot run judges your steps.

        Args:
            local: dt times each mode's complex rate under `local_drift`, along the last axis.
            rest: The same under the rest of the drift.

        Returns:
            Each mode's relative change in a step, and the factor on its noise's variance.
        """
        return local + rest, jnp.ones_like(local.real)

    def __init_subclass__(cls, **options: Any) -> None:
        # Schemes outside the package may spell these with an underscore, and must not be ignored.
        for name in ("step", "tame", "takes_random_batches"):
            if f"_{name}" in vars(cls) and name not in vars(cls):
                setattr(cls, name, vars(cls)[f"_{name}"])
        super().__init_subclass__(**options)


def is_written_by_user(scheme: Scheme, method: str) -> bool:
    """Whether a scheme's method comes from a class outside the package."""
    owner = next(kind for kind in type(scheme).__mro__ if method in vars(kind))
    return not owner.__module__.startswith("mvjax.")


def check_scheme(scheme: Any) -> Scheme:
    """Return `scheme`, or raise if it is not an instance of `Scheme`."""
    if isinstance(scheme, type) and issubclass(scheme, Scheme):
        raise TypeError(
            f"That is a class, and not a scheme. Pass an instance, {scheme.__name__}()."
        )
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme={scheme!r} is not a scheme. Pass one such as mv.TamedEuler().")
    return scheme
