"""Match the coordinates of data to a state with named leaves."""

import copy

import numpy as np

from mvjax._base.state_tree import StateTree
from mvjax._equation.laws import flat_start
from mvjax._equation.model import Model, defines
from mvjax._files.datasets import Data, Snapshots, Tracks


def in_order_of_leaves(model: Model, data: Data) -> tuple[Data, StateTree | None]:
    """The data with a column for each coordinate of the state, and the state's leaves.

    Those are the leaves of the model's `initial_law`, or else of the data. Tracks may lack some.
    """
    tree = flat_start(model.initial_law())[1] if defines(model, "initial_law") else None
    if tree is None:
        return data, data._tree
    given = data._tree.labels if data._tree else [*data.reading.values] if data.reading else []
    lacks = not isinstance(data, Tracks) and len(given) < tree.size
    if not given or lacks or not set(given) <= set(tree.labels):
        raise ValueError(
            f"{type(model).__name__} has the coordinates {tree.labels}, but the data have "
            f"{given or 'no names'}. Pass the points as a dict with the model's leaves, or name "
            "the table's columns so. Only mv.Tracks may leave some out."
        )
    order = [given.index(label) if label in given else -1 for label in tree.labels]

    def ordered(x: np.ndarray, lead: int) -> np.ndarray:
        columns = x.reshape(*x.shape[:lead], -1)[..., order]
        return np.where(np.less(order, 0), np.nan, columns)

    data = copy.copy(data)
    if isinstance(data, Tracks):
        data.xs = ordered(data.xs, 2)
    elif isinstance(data, Snapshots):
        data.clouds = [ordered(x, 1) for x in data.clouds]
    else:
        data.sample = ordered(data.sample, 1)
    return data, tree
