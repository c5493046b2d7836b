"""Catch a method that is misspelt, has the wrong arguments or lacks its partner."""

import difflib
import functools
import inspect
import numbers
import warnings
from typing import Any

from mvjax._base.checks import check_real
from mvjax._equation.model.boundary import check_name_of_walls

_SIGNATURES = {
    "local_drift": ("t", "x"),
    "mean_field_drift": ("t", "x", "mu"),
    "diffusion": ("t", "x", "mu"),
    "common_diffusion": ("t", "x", "mu"),
    "levy_measure": (),
    "jump": ("t", "x", "mu", "z"),
    "compensator": ("t", "x", "mu"),
    "feynman_kac_rate": ("t", "x", "mu"),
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
_PARTNERS = [("jump", "levy_measure"), ("levy_measure", "jump"), ("compensator", "jump")]

# A sweep builds thousands of models, and these would take most of that time.
_closest = functools.lru_cache(1024)(difflib.get_close_matches)
_signature_of = functools.lru_cache(1024)(inspect.signature)


def check_definition(model: Any, own: set[str]) -> None:
    """Raise unless the names that the user defined, `own`, make a model."""
    _check_spelling(model, own)
    _check_signatures(model, own)
    name = type(model).__name__
    check_real(f"{name}.growth", model.growth, at_least=0)
    _check_noise_growth(model, own)
    check_name_of_walls(model, own)
    for present, absent in _PARTNERS:
        if present in own and absent not in own:
            raise TypeError(
                f"{name} defines {present} but not {absent}. "
                f"Add {_signature(absent)}, or remove {present}."
            )


def _signature(method: str) -> str:
    return f"{method}({', '.join(('self', *_SIGNATURES[method]))})"


def _check_spelling(model: Any, own: set[str]) -> None:
    for name in sorted(own - {*_SIGNATURES, "growth"}):
        if name.startswith("_"):
            continue
        is_method = inspect.isroutine(inspect.getattr_static(type(model), name, None))
        candidates = tuple(_SIGNATURES) if is_method else ("growth",)
        close = _closest(name.lower(), candidates, 1, 0.75 if is_method else 0.8)
        meant = _SYNONYMS.get(name, next(iter(close), None)) if is_method or close else None
        if meant and meant not in own:
            message = (
                f"{type(model).__name__}.{name} is not a name that mvjax uses, so it would be "
                f"ignored. Did you mean {meant}? If it is a helper of yours, call it _{name}."
            )
            if meant != "feynman_kac_rate":  # Released models may have a helper with a like name.
                raise TypeError(message)
            warnings.warn(message, stacklevel=2)


def _check_noise_growth(model: Any, own: set[str]) -> None:
    """Warn of a `noise_growth` that tames nothing.

    A model may use the name itself, so never raise.
    """
    name, r = type(model).__name__, model.noise_growth
    if isinstance(r, numbers.Real) and not float(r) >= 0:
        warnings.warn(f"{name}.noise_growth={r} tames nothing. Set 0 or more.", stacklevel=2)
    near = _closest("noise_growth", frozenset(n for n in own if n[0] != "_"), 1, 0.85)
    if near and "noise_growth" not in own:
        warnings.warn(f"{name}.{near[0]} tames nothing. Did you mean noise_growth?", stacklevel=2)


def _check_signatures(model: Any, own: set[str]) -> None:
    for method in own & _SIGNATURES.keys():
        try:
            if inspect.isfunction(written := inspect.getattr_static(model, method)):
                _signature_of(written).bind(model, *_SIGNATURES[method])
            else:
                inspect.signature(getattr(model, method)).bind(*_SIGNATURES[method])
        except TypeError:
            raise TypeError(
                f"{type(model).__name__}.{method} must be a method: def {_signature(method)}. "
                "If it is a parameter, give it another name."
            ) from None
