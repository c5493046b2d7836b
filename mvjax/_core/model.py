"""The base class that users write their equation on."""

import difflib
import inspect
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from mvjax._core.errors import check_real
from mvjax._core.laws import Normal
from mvjax._core.measure import Measure

_SIGNATURES = {
    "local_drift": ("t", "x"),
    "mean_field_drift": ("t", "x", "mu"),
    "diffusion": ("t", "x", "mu"),
    "common_diffusion": ("t", "x", "mu"),
    "levy_measure": (),
    "jump": ("t", "x", "mu", "z"),
    "compensator": ("t", "x", "mu"),
    "initial_law": (),
}
_SYNONYMS = {
    "drift": "local_drift",
    "b1": "local_drift",
    "b2": "mean_field_drift",
    "mean_field": "mean_field_drift",
    "interaction": "mean_field_drift",
    "volatility": "diffusion",
    "common_noise": "common_diffusion",
    "levy": "levy_measure",
}


class Model(eqx.Module):
    """dx = (b1 + b2) dt + g dB + g0 dB0 + ∫ γ Ñ(dt, dz), written for one particle.

    Fields are parameters: they are traced, differentiable and fittable. Every method is
    optional, and one that is left out is zero and costs nothing. `x` has shape `()` or `(d,)`.

    Attributes:
        growth: The q for which b1 grows like |x|^(q+1). The default, 0, means no taming.
    """

    growth: ClassVar[float] = 0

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

    def initial_law(self) -> Any:
        """Where the commands start this model. It also tells them the dimension."""
        return Normal(0.0, 1.0)

    def __check_init__(self) -> None:
        _check_spelling(self)
        _check_signatures(self)
        name = type(self).__name__
        check_real(f"{name}.growth", self.growth, at_least=0)
        for present, absent in [
            ("jump", "levy_measure"),
            ("levy_measure", "jump"),
            ("compensator", "jump"),
        ]:
            if defines(self, present) and not defines(self, absent):
                raise TypeError(
                    f"{name} defines {present} but not {absent}. "
                    f"Add {_signature(absent)}, or remove {present}."
                )


def _own_names(model: Model) -> set[str]:
    classes = [cls for cls in type(model).__mro__ if cls not in Model.__mro__]
    return {name for holder in (*classes, model) for name in vars(holder)}


def defines(model: Model, method: str) -> bool:
    """Whether the user wrote this method."""
    return method in _own_names(model)


def check_model(model: Any) -> None:
    """Raise unless `model` is an instance of `Model`."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"Pass an instance, {model.__name__}(), and not the class itself.")
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}. Pass an instance of a mv.Model.")


def _signature(method: str) -> str:
    return f"{method}({', '.join(('self', *_SIGNATURES[method]))})"


def _check_spelling(model: Model) -> None:
    own = _own_names(model)
    for name in sorted(own - {*_SIGNATURES, "growth"}):
        if name.startswith("_"):
            continue
        is_method = inspect.isroutine(inspect.getattr_static(type(model), name, None))
        candidates = list(_SIGNATURES) if is_method else ["growth"]
        close = difflib.get_close_matches(name.lower(), candidates, 1, 0.75 if is_method else 0.8)
        meant = _SYNONYMS.get(name, next(iter(close), None)) if is_method or close else None
        if meant and meant not in own:
            raise TypeError(
                f"{type(model).__name__}.{name} is not a name that mvjax uses, so it would be "
                f"ignored. Did you mean {meant}? If it is a helper of yours, call it _{name}."
            )


def _check_signatures(model: Model) -> None:
    for method in _own_names(model) & _SIGNATURES.keys():
        try:
            inspect.signature(getattr(model, method)).bind(*_SIGNATURES[method])
        except TypeError:
            raise TypeError(
                f"{type(model).__name__}.{method} must be a method: def {_signature(method)}. "
                "If it is a parameter, give it another name."
            ) from None
