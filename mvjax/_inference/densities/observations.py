"""What was seen of the tracks: which coordinates, and through how much noise."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from mvjax._compiler.rewrites import without_effects
from mvjax._equation.laws import draw_shape, known_mean
from mvjax._equation.model import Dynamics, Frame, Model, defines, mock_measure
from mvjax._files.datasets import Tracks, seen_coordinates, seen_points
from mvjax._inference.densities.points import TrackPoints

Noise = float | Sequence[float] | Literal["fit"] | None

_MOST_HIDDEN = 8
_FEWEST_MOVES = 10


def points_of(data: Tracks, model: Model, observed: int | Sequence[int] | None) -> TrackPoints:
    seen, columns = seen_points(data), seen_coordinates(data)
    track, slot = np.nonzero(seen)
    values = data.xs.reshape(*seen.shape, -1)[track, slot][:, columns].T.copy()
    if observed is None:
        rows, shape = tuple(columns.tolist()), data.xs.shape[2:]
    else:
        rows = _checked(observed, len(values))
        shape = _shape_of(model, rows, data.xs.shape[2:])
    points = TrackPoints(
        track, np.broadcast_to(data.ts, seen.shape)[track, slot], values, rows, shape
    )
    if np.count_nonzero(points.age > points.burnt) < _FEWEST_MOVES:
        more = f", after the first {points.burnt + 1} points of each" if points.hidden else ""
        raise ValueError(
            f"The tracks hold under 10 transitions{more}. Add data, or pass Snapshots."
        )
    return points


def _checked(observed: PyTree, columns: int) -> tuple[int, ...]:
    rows = np.atleast_1d(observed)
    if (
        rows.dtype.kind not in "iu"
        or rows.ndim != 1
        or len(set(rows[rows >= 0])) != len(rows)
        or len(rows) != columns
    ):
        raise ValueError(
            f"observed={observed!r}, and the data have {columns} coordinates. For each, give its "
            "place in the model's x, from 0, as in observed=[0] for x = (position, velocity)."
        )
    return tuple(rows.tolist())


def _shape_of(model: Model, rows: tuple[int, ...], own: tuple[int, ...]) -> tuple[int, ...]:
    """A particle's shape: that of the model's `initial_law`, or the smallest that its methods
    accept.
    """
    if defines(model, "initial_law"):
        shape = draw_shape(model.initial_law())
        if max(rows) < np.prod(shape):
            return shape
    sizes = range(max(rows) + 1, max(rows) + 2 + _MOST_HIDDEN)
    shapes = [(d,) for d in sizes]
    for shape in [own, *shapes] if max(rows) < len(rows) else shapes:
        if _accepts(model, shape):
            return shape
    raise ValueError(
        f"{type(model).__name__} fails for every x of {sizes[0]} to {sizes[-1]} coordinates. Check "
        "observed=, or give the model an initial_law, which tells its dimension."
    )


@without_effects
def _strays(model: Model, t: jax.Array, cloud: jax.Array) -> jax.Array:
    """Whether the model reads past the end of x. It raises if the model cannot be traced."""
    dynamics, mu = Dynamics(model, Frame(cloud.shape[1:], t.dtype)), mock_measure(cloud, model)
    dynamics.all_coefficients(t, cloud[0], mu)
    return dynamics.reads_past_an_end(t, cloud[0], mu)


def _accepts(model: Model, shape: tuple[int, ...]) -> bool:
    with contextlib.suppress(TypeError, ValueError, IndexError):
        return not jax.jit(partial(_strays, model))(jnp.zeros(()), jnp.zeros((2, *shape)))
    return False


def takes_float64(model: Model, shape: tuple[int, ...]) -> bool:
    """Whether the model runs in float64. A `lax.cond` on float32 constants, for one, does not."""
    with jax.enable_x64(), contextlib.suppress(TypeError):
        jax.eval_shape(partial(_strays, model), np.float64(0), np.zeros((2, *shape)))
        return True
    return False


def hint_of_hidden(model: Model, points: TrackPoints) -> str | None:
    """Advice, if the model needs more coordinates than the points have."""
    if points.hidden or _accepts(model, points.shape):
        return None
    larger = (d for d in range(points.dim + 1, points.dim + _MOST_HIDDEN) if _accepts(model, (d,)))
    if (dim := next(larger, None)) is None:
        return None
    return (
        f"{type(model).__name__} has {dim} coordinates, and the data have {points.dim}. Say which "
        f"of the model's were seen, as in observed={[*range(points.dim)]}."
    )


def hidden_guess(model: Model, points: TrackPoints) -> np.ndarray:
    """Where the model's `initial_law` puts each coordinate, or 0."""
    mean: Any = known_mean(model.initial_law()) if points.hidden else None
    fits = mean is not None and np.size(mean) in {1, points.dim}
    return np.nan_to_num(np.zeros(points.dim) + (np.ravel(mean) if fits else 0))


def noise_of(noise: Noise, points: TrackPoints) -> np.ndarray:
    """Each observed coordinate's noise.

    One that is to be fitted starts at half the most it can be.
    """
    if isinstance(noise, str) and noise == "fit":
        bends = np.diff(points.values, 2)[:, points.age[2:] > 1]
        return 0.2 * (bends if bends.shape[1] > 1 else np.diff(points.values)).std(axis=1).clip(
            1e-300
        )
    scale = np.asarray(0.0 if noise is None else noise)
    is_sound = scale.dtype.kind in "fiu" and scale.shape in {(), (1,), points.values.shape[:1]}
    if not (is_sound and np.isfinite(scale).all() and (scale >= 0).all()):
        raise ValueError(
            f"observation_noise={noise!r}. Pass 'fit', or the standard deviation of a measurement: "
            f"one number, 0 or more, or one for each of the {len(points.values)} coordinates."
        )
    return scale + np.zeros(len(points.values))
