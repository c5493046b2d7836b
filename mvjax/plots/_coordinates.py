"""Find the particles and the coordinate that a plot is to show."""

from typing import Any

import numpy as np

from mvjax._base.state_tree import StateTree
from mvjax._files.datasets import Snapshots
from mvjax._solver.frontend import Solution, restart_state, saved_particles


def saved_clouds(result: Solution | Snapshots) -> tuple[Any, StateTree | None]:
    """For each time the `(N, d)` particles, of the first replica, and the leaves of their state."""
    if isinstance(result, Snapshots):
        return [x.reshape(len(x), -1) for x in result.clouds], result._tree
    if (xs := saved_particles(result)) is None:
        raise ValueError("This run kept observations and no particles. Leave observe out.")
    xs = np.asarray(xs if result.settings.replicas is None else xs[0])
    return xs.reshape(*xs.shape[:2], -1), restart_state(result).tree


def column_of(coordinate: int | str, dim: int, tree: StateTree | None) -> tuple[int, str]:
    """The column and the label of a coordinate, given by its number or its name."""
    labels = (
        tree.labels if tree else ["x"] if dim == 1 else [f"$x_{{{k + 1}}}$" for k in range(dim)]
    )
    if not isinstance(coordinate, str):
        if not -dim <= coordinate < dim:
            raise ValueError(f"coordinate={coordinate}, but the points have {dim}. Count from 0.")
        return coordinate, labels[coordinate]
    if not tree or coordinate not in labels:
        fix = f"Choose from {labels}." if tree else "They have no names, so count from 0."
        raise ValueError(f"The points have no coordinate {coordinate!r}. {fix}")
    return labels.index(coordinate), coordinate
