"""Which of a model's random draws a guide can take far into their tails."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from mvjax._equation.laws import at_normals, draw_shape, inversion
from mvjax._equation.model import jump_sources, particle_params_of
from mvjax._estimates.limits import Systems

_SEEN, _FAR = 4.0, 11.0  # In standard deviations: what plain draws reach, and what a guide does.
_BUILT_IN = "Use one of mvjax's laws for it."


def is_steerable(law: Any) -> np.ndarray:
    """For each coordinate of a start, whether it is random and is drawn by inversion."""
    low, high = _ends(law, _FAR)
    return low < high


def unsteered(systems: Systems) -> str:
    """What is drawn plainly although its law may have far tails, and how to mend that. Or ""."""
    if np.isnan(_ends(systems.x0, _FAR)).any():
        return f"The start is not drawn from far tails. {_BUILT_IN}"
    sources = jump_sources(systems.model, frame=systems.frame)
    if not all(inversion(source.marks) for source in sources):
        return f"A jump's mark is not drawn from far tails. {_BUILT_IN}"
    for name, field in particle_params_of(systems.model).items():
        seen, far = _ends(field.law, _SEEN), _ends(field.law, _FAR)
        if not (np.abs(far - seen) <= np.ptp(seen, axis=0) / 100).all():
            return (
                f"{name} is not drawn from far tails. Make it a named leaf of the state, which "
                "starts from one of mvjax's laws and does not move."
            )
    return ""


def _ends(law: Any, distance: float) -> np.ndarray:
    """`(2, d)` draws so far out on either side, and NaN where the law has no inversion."""
    ones = jnp.ones(math.prod(draw_shape(law)))
    return np.sort([at_normals(law, z * ones, np.nan * ones) for z in (-distance, distance)], 0)
