"""The numbers that `wrt` names, and how far to move each for a finite difference.

A *bump* is one such move. A long one keeps down the noise of a payoff that is not smooth, and a
short one the bias. The first choice goes by how far the final particles move, so it has no unit.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from mvjax._base.errors import SimulationError
from mvjax._base.trees import named_leaves
from mvjax._equation.laws import Product, draws_integers
from mvjax._equation.model import Model, float_fields, is_under, leaves_named

# They are uneven, so that a value that oscillates in a field cannot pass for a smooth one.
CENTRAL, FORWARD = (-2.375, -1.0, 1.0, 2.375), (1.0, 2.375, 3.625, 4.75)
BACKWARD = tuple(-k for k in FORWARD)

# Moves of the final cloud, in mean deviations: the most for a bump, and the least that is no noise.
_LONGEST, _CLEAR = 0.125, 0.01
_FEWEST_FLOATS = 2**12  # A move by fewer is much spoilt by rounding.
_MOST_BUMPS, _MOST_DOUBLINGS = 100, 40
_ONE_SIDED_NOISE = 4  # About so many times that of a central difference with the same bump.


class Bump(NamedTuple):
    """One entry of a leaf of the model or the start, to be moved by `multiples` of `size`."""

    name: str  # Its key in the result.
    of_start: bool
    leaf: str
    shape: tuple[int, ...]
    entry: int
    size: float = 0.0
    multiples: tuple[float, ...] = CENTRAL
    finest: float = 0.0  # The size that moves the final particles by one float.

    def value(self, model: Model, x0: PyTree) -> float:
        return float(np.ravel(named_leaves(x0 if self.of_start else model)[self.leaf])[self.entry])

    def applied(self, model: Model, x0: PyTree, multiple: float) -> tuple[Model, PyTree]:
        leaves = named_leaves(tree := x0 if self.of_start else model)
        old = leaves[self.leaf]
        new = np.array(old, getattr(old, "dtype", float))
        new.flat[self.entry] += multiple * self.size
        leaves[self.leaf] = float(new) if type(old) is float else new
        tree = jax.tree.unflatten(jax.tree.structure(tree), leaves.values())
        return (model, tree) if self.of_start else (tree, x0)

    def weights(self) -> np.ndarray:
        """`(3, 5)`: on the values at 0 and at `multiples`, for the derivative and for two checks.

        The derivative is that of the quartic through all five. The checks are what its cubic and
        its quartic term add to a difference over one bump, which the quartic has taken away.
        """
        powers = np.vander([0, *self.multiples], increasing=True)
        return np.linalg.inv(powers)[[1, 3, 4]] / self.size


def bumps_for(wrt: Sequence[str], model: Model, x0: PyTree) -> list[Bump]:
    """One for each number under these names. Those of the start begin with "x0"."""
    names = [wrt] if isinstance(wrt, str) else wrt
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'wrt={wrt!r}. Pass a list of names, such as ["sigma", "x0"].')
    prefix = "parts." if isinstance(x0, Product) else ""
    of_start = {f"x0.{leaf.removeprefix(prefix)}": leaf for leaf in float_fields(x0)}
    if isinstance(x0, Product):  # An integer leaf has no derivative.
        counts = [f"x0.{name}" for name, law in x0.parts.items() if draws_integers(law)]
        of_start = {k: v for k, v in of_start.items() if not any(is_under(k, c) for c in counts)}
    shapes = {label: np.shape(named_leaves(x0)[leaf]) for label, leaf in of_start.items()}
    if any(is_under(leaf, "x0") for leaf in named_leaves(model)):  # The model's own field wins.
        of_start, shapes = {}, {}
    shapes = {leaf: value.shape for leaf, value in float_fields(model).items()} | shapes
    found: dict[str, list[Bump]] = {}
    for name in names:
        labels = leaves_named(type(model).__name__, shapes, name)
        for label in labels:
            key, shape = name if len(labels) == 1 else label, shapes[label]
            where = key, label in of_start, of_start.get(label, label), shape
            found[key] = [Bump(*where, entry) for entry in range(math.prod(shape))]
    if len(bumps := [bump for each in found.values() for bump in each]) > _MOST_BUMPS:
        raise ValueError(
            f"wrt names {len(bumps)} numbers, and each costs four more runs. Name {_MOST_BUMPS} at "
            "most, or take jax.grad of mv.solve, whose cost does not grow with their number."
        )
    return bumps


def sized(bump: Bump, value: float, cloud_at: Callable[[Bump, float], np.ndarray]) -> Bump:
    """The bump with a size, and on one side of `value` if the model fails on the other.

    `cloud_at(bump, multiple)` gives `(coordinates, particles)` at the end, always on one noise.
    """
    trials = _Trials(bump, value, cloud_at)
    best, has_failed = trials.longest(CENTRAL)
    if has_failed:
        sides = (trials.longest(side)[0] for side in (FORWARD, BACKWARD))
        one_sided = max(sides, key=lambda each: each.size)
        best = one_sided if one_sided.size > _ONE_SIDED_NOISE * best.size else best
    if not best.size:
        raise ValueError(
            f"The model fails on either side of {bump.name}={value:g}, so it has no derivative "
            "there. Leave it out of wrt."
        )
    nearest = min(trials.finest, key=lambda size: abs(math.log(size / best.size)), default=0.0)
    return best._replace(finest=trials.finest.get(nearest, 0.0))


class _Trials:
    """Pilot runs that show how far bumps of various sizes move the final particles."""

    def __init__(
        self, bump: Bump, value: float, cloud_at: Callable[[Bump, float], np.ndarray]
    ) -> None:
        self.bump, self.value, self.cloud_at = bump, value, cloud_at
        self.centre = centre = np.sort(cloud_at(bump, 0))
        deviation = np.abs(centre - centre.mean(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
        self.one_float = np.spacing(np.abs(centre)).mean(axis=1, keepdims=True, dtype=float)
        self.unit = np.where(deviation > 64 * self.one_float, deviation, np.inf)
        self.finest: dict[float, float] = {}  # As each size that has moved the cloud measures it.

    def move(self, bump: Bump) -> float:
        """The Wasserstein distance by which a bump moves the cloud, or NaN if the model fails."""
        with contextlib.suppress(ValueError, SimulationError):
            ends = {min(bump.multiples), max(bump.multiples)}
            gaps = [np.abs(np.sort(self.cloud_at(bump, k)) - self.centre) / abs(k) for k in ends]
            if floats := float(np.max(gaps / self.one_float.clip(1e-200))):
                self.finest[bump.size] = bump.size / floats
            return float((gaps / self.unit).mean(axis=-1).max())
        return np.nan

    def longest(self, multiples: tuple[float, ...]) -> tuple[Bump, bool]:
        """The longest sound bump, of size 0 if there is none, and whether any has failed."""
        # Without noise nothing says what is far, so an eighth of the value will do.
        value, eps = abs(self.value), float(np.finfo(self.centre.dtype).eps)
        usual = 2.0 ** math.floor(math.log2((value or 1) / 8))
        own = self.bump._replace(size=usual, multiples=multiples)
        moves = [self.move(own)]
        while not moves[-1] <= _LONGEST and own.size > (256 * eps * value or 2.0**-_MOST_DOUBLINGS):
            moves.append(self.move(own := own._replace(size=own.size / 2)))
        if math.isnan(moved := moves[-1]):
            return own._replace(size=0.0), True
        for _ in range(_MOST_DOUBLINGS if len(moves) == 1 else 0):
            moves.append(further := self.move(longer := own._replace(size=2 * own.size)))
            is_faint = own.size < _FEWEST_FLOATS * self.finest.get(own.size, np.inf)
            is_faint |= not value and 0 < moved < _CLEAR
            if not ((is_faint or further > 1.7 * moved > 0) and further <= _LONGEST):
                break
            own, moved = longer, further
        if not self.finest and math.isfinite(moves[0]):  # The field has no effect.
            return own._replace(size=usual), False
        return own, bool(np.isnan(moves).any())
