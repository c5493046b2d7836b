"""The bias of a derivative where particles reach the zero of a root in the noise."""

from functools import partial

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from mvjax._base.autodiff import is_differentiated
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.numerics import centre_and_spread
from mvjax._compiler.runtime import error_if
from mvjax._equation.model import Sample
from mvjax._solver.step import TamedCoefficients

_THRESHOLD = 0.12
_AT_THE_ZERO = 0.03  # A smaller share of the particles at the zero does no harm.


def root_bias(tamed: TamedCoefficients, n: int, t: Array, sample: Sample) -> Array | None:
    """The derivative's relative bias, or None if the diffusion takes no root.

    On CIR and Heston models it is about 1.5 times (g²)′ dt, over the particles' spread.
    """
    found = sample.each(partial(tamed.steepness, t), sample.measure(n, tamed.dynamics.model))
    if found is None:
        return None
    level, change, steep = found
    moving = level > 0
    slope = 2 * jnp.where(moving, jnp.abs(change), 0).sum(axis=0) / moving.sum(axis=0)
    bias = jnp.nan_to_num(1.5 * slope * tamed.dt / centre_and_spread(sample.points)[1], posinf=0)
    return jnp.where((steep | ~moving).mean(axis=0) > _AT_THE_ZERO, bias, 0).max()


def warn_of_root_bias(out: PyTree, x: Array, bias: Array, dt: float) -> PyTree:
    """Return `out`, and warn as it is computed if the particles `x` are being differentiated.

    This is no `Finding`, because nobody can read those from a gradient.
    """

    def warn(bias: Array) -> None:
        size = round(float(bias), 1)  # So that an optimiser's loop repeats few messages.
        warn_of_accuracy(
            f"Particles reach 0 under a root in the diffusion, where dt={dt:g} is too long for a "
            f"derivative: it may be off by about {size:.0%}. Choose dt below "
            f"{dt * _THRESHOLD / size / 2:.1g}, or take central differences with one key."
        )

    return error_if(out, is_differentiated(x) & (bias > _THRESHOLD), warn, bias)
