"""The models and data that `fit` refuses."""

import numpy as np

from mvjax._base.errors import DerivativeError, UnsupportedError
from mvjax._equation.model import Absorb, Model, ModelInfo, Periodic, Reset, particle_params_of
from mvjax._files.datasets import Tracks, seen_points


def check_can_be_fitted(info: ModelInfo) -> None:
    """Raise if the model has a feature that neither method can fit."""
    if info.has_wall(Absorb, Reset) or info.bounces:
        raise DerivativeError(
            "fit needs derivatives, which a model with mv.Absorb or mv.Reset does not have, nor "
            "one whose wall reverses a velocity. Pass a loss on mv.solve with one key to an "
            "optimiser that needs none, such as Nelder-Mead."
        )
    if info.has_weights:
        raise UnsupportedError(
            "fit follows single particles, which a feynman_kac_rate weighs and resamples. Take "
            "jax.grad of your own loss on what mv.solve observes."
        )
    if info.has_wall(Periodic):
        raise ValueError(
            "fit compares moments, which jump where mv.Periodic wraps a particle round. Unwrap the "
            "data with numpy.unwrap, and fit the model without that wall."
        )
    if "neighbours" in info.measure.calls:
        raise ValueError(
            "fit simulates more particles than the data have, so a graph does not fit them. Take "
            "jax.grad of your own loss on mv.solve."
        )


def check_signals_cover(info: ModelInfo, ts: np.ndarray) -> None:
    info.signals.check_covers(float(np.nanmin(ts)), float(np.nanmax(ts)), "The fit")


def check_particle_params(model: Model, data: Tracks) -> None:
    seen, tracks = seen_points(data).any(axis=1).sum(), len(data.xs)
    for name, node in particle_params_of(model).items():
        if node.law is not None:
            raise ValueError(
                f"{name} is drawn from a law, but a track's copies would have to share its value. "
                "To fit the law, pass the tracks' points as Snapshots. Or give "
                "mv.PerParticle an array with a value for each track."
            )
        if not len(node.values) == seen == tracks:
            raise ValueError(
                f"{name} has {len(node.values)} values, but {seen} of the {tracks} tracks have "
                "points. Pass one value for each track, and leave out those that are empty."
            )
