"""The base class that users write their equation on."""

import numbers
import warnings
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from mvjax._base.settings import with_users_checks
from mvjax._compiler.usercode import UserFunction
from mvjax._equation.laws import Normal
from mvjax._equation.measure import Measure
from mvjax._equation.model.definition_checks import check_definition
from mvjax._equation.model.particle_params import particle_params_of, with_query_params


class Model(eqx.Module):
    """dx = (b1 + b2) dt + g dB + g0 dB0 + ∫ γ Ñ(dt, dz), written for one particle.

    Fields are parameters: they are traced, differentiable and fittable. Every method is
    optional, and one that is left out is zero and costs nothing. `x` has shape `()` or `(d,)`.

    For walls, define `boundary(self)`. It returns `mv.Reflect`, `mv.Absorb`, `mv.Reset` or
    `mv.Periodic`, or a tuple of them. A field with `mv.PerParticle` differs between particles.

    A model with delays may set `max_delay: ClassVar[float]`, which a run needs if it cannot tell
    their length.

    Attributes:
        growth: The q for which b1 grows like |x|^(q+1). The default, 0, means no taming.
        noise_growth: The r for which g, g0 and γ grow like |x|^(r+1). If positive, they are tamed.
    """

    growth: ClassVar[float] = 0
    noise_growth: ClassVar[float] = 0

    def local_drift(self, t: Array, x: Array) -> Any:
        """b1, the part of the drift that is tamed."""
        return jnp.zeros_like(x)

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Any:
        """b2, the part of the drift that sees the law."""
        return jnp.zeros_like(x)

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Any:
        """g: a scalar, a diagonal `(d,)` or a matrix `(d, m)`."""
        return jnp.zeros_like(x)

    def common_diffusion(self, t: Array, x: Array, mu: Measure) -> Any:
        """g0, shaped like g, for a Brownian motion that all particles of a replica share."""
        return jnp.zeros_like(x)

    def levy_measure(self) -> Any:
        """ν, or a tuple of them for independent sources of jumps."""
        return None

    def jump(self, t: Array, x: Array, mu: Measure, z: Any) -> Any:
        """γ. With several sources, `z` and the result are tuples with one entry for each."""
        return jnp.zeros_like(x)

    def compensator(self, t: Array, x: Array, mu: Measure) -> Any:
        """∫ γ ν(dz) in closed form, rate included. If left out, a quadrature finds it."""
        return None

    def feynman_kac_rate(self, t: Array, x: Array, mu: Measure) -> Any:
        """The rate at which a particle's weight grows. A negative one kills. `mu` is normalised."""
        return 0.0

    def initial_law(self) -> Any:
        """Where the commands start this model. It also tells them the dimension."""
        return Normal(0.0, 1.0)

    def __check_init__(self) -> None:
        check_definition(self, _own_names(self))
        if getattr(type(self), "stratonovich", None) is True and not isinstance(
            self, StratonovichModel
        ):
            warnings.warn(
                f"mvjax does not read {type(self).__name__}.stratonovich, so the noise is Itô's. "
                "For Stratonovich noise, derive the model from mv.StratonovichModel.",
                stacklevel=2,
            )


class StratonovichModel(Model):
    """A model whose Brownian noise is Stratonovich's: g ∘ dB + g0 ∘ dB0. The jumps stay Itô's.

    Every scheme adds the drift ½ Σ (g_j · ∇) g_j over the columns of g and g0.
    """


def _own_names(model: Model) -> set[str]:
    classes = [cls for cls in type(model).__mro__ if cls not in Model.__mro__]
    return {name for holder in (*classes, model) for name in vars(holder)}


def defines(model: Model, method: str) -> bool:
    """Whether the user wrote this method."""
    return method in _own_names(model)


def method_of(model: Model, method: str) -> Any:
    """A coefficient, ready to be traced."""
    if not defines(model, method):
        return getattr(model, method)
    if particle_params_of(model):
        f = with_query_params(model, method)
    else:
        f = with_users_checks(getattr(model, method))

    def call(t: Array, x: Array, *rest: Any) -> Any:
        return f(t, x, *(mu and mu._at(t, x) for mu in rest[:1]), *rest[1:])

    return UserFunction(f"{type(model).__name__}.{method}", call)


def noise_growth_of(model: Model) -> Any:
    """The model's r. Whatever else a model keeps under that name is its own, and counts as 0."""
    r = model.noise_growth
    if isinstance(r, numbers.Real):
        return max(r, 0)
    return r if getattr(r, "shape", None) == () else 0


def check_model(model: Any) -> None:
    """Raise unless `model` is an instance of `Model`."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"Pass an instance, {model.__name__}(), and not the class itself.")
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}. Pass an instance of a mv.Model.")
