"""Whether a model is in the units that the paper's assumptions take for granted.

They add 1 to |x|^q and subtract 1 from rates. So their constants cannot follow a change of unit
or origin, and the search for them covers only lengths from about 1e-6 to 1e3.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.errors import warn_of_accuracy
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import fast_compile_options
from mvjax._equation.model import Dynamics, SampleMeasure
from mvjax._estimates.theorems.ratios import CLOUD

_RADII = 2.0 ** np.arange(-40, 41)
_NEAR_ONE = 32  # The factor within which a scale passes for 1.


def check_units(dynamics: Dynamics) -> None:
    """Warn if the coefficients bend at a length, or act at a rate, that is far from 1."""
    changes, sizes = _changes(dynamics)
    lengths = [*filter(None, map(_first_bend, changes, sizes))]
    length = max(lengths, key=lambda r: abs(np.log(r)), default=1.0)
    rate = float(changes[:2, _RADII == 1].max())
    if abs(np.log(length)) > np.log(_NEAR_ONE):
        scale = f"its coefficients first bend at |x| of about {length:.0e}"
    elif 0 < rate < np.inf and abs(np.log(rate)) > np.log(_NEAR_ONE):
        scale = f"near |x| = 1 its drift acts at a rate of about {rate:.0e}"
    else:
        return
    warn_of_accuracy(
        f"The paper's assumptions take x and t to be in units near 1, but not so for "
        f"{dynamics.shapes.name}: {scale}. The constants may be off by powers of that, and a "
        "theorem may fail for the units alone. Check the model rescaled, and centred on 0."
    )


def _changes(dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    """How much b1, b2 and the noise change from 0 out to each radius, and their sizes at 0."""
    t, shapes = jnp.zeros(()), np.random.default_rng(0).normal(size=(8, CLOUD + 1, *dynamics.shape))

    @without_effects
    def values(points: Array) -> Array:
        x, mu = points[0], SampleMeasure(points[1:], CLOUD, dynamics.model)
        drifts = dynamics.local_drift(t, x, mu), dynamics.mean_field_drift(t, x, mu)
        return jnp.stack([*drifts, dynamics.noise_level(t, x, mu)]).reshape(3, -1)

    points = np.multiply.outer(np.append(0, _RADII), shapes / np.abs(shapes[:, 0]).max())
    seen = np.asarray(
        jax.jit(jax.vmap(jax.vmap(values)), compiler_options=fast_compile_options())(points)
    )
    with np.errstate(invalid="ignore"):
        return np.abs(seen[1:] - seen[0]).max(axis=(1, 3)).T, np.abs(seen[0]).max(axis=(0, 2))


def _first_bend(change: np.ndarray, size: float) -> float | None:
    """The least radius at which a change stops growing by the power that it began with."""
    clear = np.isfinite(change) & (change > 1e-10 * size)
    powers = np.diff(np.log2(change[clear]))
    bent = np.abs(powers - powers[:1]) > 0.5
    return float(_RADII[clear][bent.argmax()]) if bent.any() else None
