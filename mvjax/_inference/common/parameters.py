"""The fields being fitted, as one vector with bounds."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from mvjax._base.trees import named_leaves
from mvjax._equation.model import Model, PerParticle, float_fields, is_under, leaves_named

Bounds = Mapping[str, tuple[float | None, float | None]]


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def leaves_of_params(owner: str, leaves: Collection[str], params: Sequence[str]) -> list[list[str]]:
    """The `leaves` under each name in a user's `params`."""
    if not (names := _listed(params)):
        fields = list(dict.fromkeys(leaf.split(".")[0] for leaf in leaves))
        raise ValueError(f"params is empty. Name the fields to adjust, from {fields}.")
    return [leaves_named(owner, leaves, name) for name in names]


class Parameters:
    """The fitted fields as vectors `start`, `low` and `high`.

    `owner` names the field of each entry.
    """

    def __init__(
        self, model: Model, names: Sequence[str], positive: Sequence[str], bounds: Bounds
    ) -> None:
        self.model, self.names = model, _listed(names)
        leaves = float_fields(model)
        fitted = set().union(*leaves_of_params(type(model).__name__, leaves, self.names))
        if stray := [name for name in [*_listed(positive), *bounds] if name not in self.names]:
            raise ValueError(f"{stray[0]!r} has a bound but is not fitted. Add it to params.")
        self.shapes = {leaf: value.shape for leaf, value in leaves.items() if leaf in fitted}
        self.sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.start = np.concatenate([leaves[leaf].ravel() for leaf in self.shapes]).astype(float)
        self.least = np.abs(self.start)  # No entry's `scale` is smaller.
        owners = [next(n for n in self.names if is_under(leaf, n)) for leaf in self.shapes]
        self.owner = np.repeat(owners, self.sizes)
        self.low, self.high = np.full((2, len(self.start)), [[-np.inf], [np.inf]])
        for name, pair in [*bounds.items(), *[(name, (0, None)) for name in _listed(positive)]]:
            self._bound(name, pair)

    def _bound(self, name: str, pair: Any) -> None:
        if np.shape(pair) != (2,):
            raise ValueError(f"bounds[{name!r}]={pair}. Pass (low, high), with None for no bound.")
        own = self.owner == name
        self.low[own] = np.maximum(self.low[own], -np.inf if pair[0] is None else pair[0])
        self.high[own] = np.minimum(self.high[own], np.inf if pair[1] is None else pair[1])
        inside = (self.low <= self.start) & (self.start <= self.high) & (self.low < self.high)
        if not inside[own].all():
            raise ValueError(
                f"{name} starts at {self.start[own].squeeze()}, which is not inside its bounds "
                f"{pair}. Start the model between them."
            )

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self.low, self.high

    @property
    def is_idle(self) -> np.ndarray:
        """Which entries start at 0 or on a bound."""
        return (self.start == 0) | (self.start == self.low) | (self.start == self.high)

    @property
    def ridge(self) -> np.ndarray:
        """A ridge penalty's information, which holds a network's weights where the data say little.

        It amounts to a standard error of half their typical size, and is 0 for other parameters.
        """
        owners = self.owner[np.cumsum(self.sizes) - 1][np.array(self.sizes) > 1].tolist()
        found = np.zeros(len(self.start))
        for name in {name for name in owners if owners.count(name) > 1}:
            found[self.owner == name] = 4 / (np.mean(self.start[self.owner == name] ** 2) or 1)
        return found

    def scale(self, theta: np.ndarray) -> np.ndarray:
        """The size against which a change in each entry is large or small."""
        parts = np.split(np.maximum(np.abs(theta), self.least), np.cumsum(self.sizes)[:-1])
        return np.repeat([np.sqrt(np.mean(part**2)) or 1.0 for part in parts], self.sizes)

    def move(self, theta: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Take a step that goes at most nine tenths of the way to a bound."""
        return theta + np.clip(change, 0.9 * (self.low - theta), 0.9 * (self.high - theta))

    def pinned(self, theta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Which entries are at a bound that the loss pushes them against."""
        to_bound = np.where(gradient > 0, theta - self.low, self.high - theta)
        return to_bound < 1e-3 * self.scale(theta)

    def apply(self, theta: Any) -> Model:
        """The model with these values."""
        parts = dict(zip(self.shapes, np.cumsum([0, *self.sizes]), strict=False))
        leaves = named_leaves(self.model)
        for (leaf, shape), size in zip(self.shapes.items(), self.sizes, strict=True):
            value = theta[parts[leaf] : parts[leaf] + size].reshape(shape)
            concrete = isinstance(theta, np.ndarray)
            leaves[leaf] = value if not concrete else jnp.asarray(value) if shape else float(value)
        return jax.tree.unflatten(jax.tree.structure(self.model), leaves.values())

    def by_name(self, theta: np.ndarray) -> dict[str, Any]:
        """A vector, shaped like the fields."""
        model = self.apply(theta)
        leaves = named_leaves(model)
        return {
            name: leaves[name] if name in leaves else _field(model, name) for name in self.names
        }


def _field(tree: PyTree, name: str) -> PyTree:
    for part in name.split("."):
        if isinstance(tree, PerParticle) and not hasattr(tree, part):
            tree = tree.law
        if isinstance(tree, list | tuple):
            tree = tree[int(part)]
        else:
            tree = tree[part] if isinstance(tree, dict) else getattr(tree, part)
    return tree
