"""The three kinds of data that `fit` takes."""

import dataclasses
import functools
import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mvjax._base.state_tree import StateTree, names_leaves, side_by_side
from mvjax._files.datasets.reading import Reading


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length. Pad them with NaN.") from error
    if array.dtype.kind not in "fiub":
        raise TypeError(
            f"{name} holds {array.dtype} and not numbers. Convert it, or use mv.read_table, "
            "which reads dates."
        )
    return array.astype(float)


def _flattened(name: str, values: Any, lead: int) -> tuple[Any, StateTree | None]:
    """Values with named leaves as one array, whose last axis holds the leaves end to end."""
    if not names_leaves(values):
        return values, None
    arrays = jax.tree.map(np.asarray, values, is_leaf=lambda node: type(node) is list)
    if len(sizes := {a.shape[:lead] for a in jax.tree.leaves(arrays)}) != 1:
        raise ValueError(f"The leaves of {name} begin with the shapes {sorted(sizes)}. Match them.")
    numbers = jax.tree.map(functools.partial(_numbers, name), arrays)
    return side_by_side(numbers, lead, float), StateTree.of(arrays, lead)


def _cloud(name: str, values: Any) -> np.ndarray:
    cloud = _numbers(name, values)
    if cloud.ndim not in {1, 2} or cloud.size == 0:
        raise ValueError(f"{name} has shape {cloud.shape}. Pass (N,) or (N, d), not empty.")
    if not np.isfinite(cloud).all():
        row = np.argwhere(~np.isfinite(cloud))[0, 0]
        raise ValueError(f"{name}[{row}] is not finite. Remove the points with NaN or inf.")
    return cloud


class _Read:
    """`reading` is None unless the data came from `read_table`."""

    reading: Reading | None = None
    _tree: StateTree | None = None  # The leaves that the coordinates came from, if any.

    def _described(self, summary: str) -> str:
        text = f"{type(self).__name__}({summary})"
        return f"{text}\n  {self.reading}" if self.reading else text


@dataclasses.dataclass(init=False, repr=False, eq=False)
class Snapshots(_Read):
    """Unpaired clouds at a few times. The first is the start.

    Args:
        ts: Increasing times.
        clouds: For each time a cloud, `(N,)` or `(N, d)`, or a dict of such by leaf. Their sizes
            may differ. A solution's `xs` will do.
        missing: How many values `read_table` found missing.
    """

    ts: np.ndarray
    clouds: list[np.ndarray]
    missing: int

    def __init__(self, ts: Any, clouds: Sequence[Any], missing: int = 0) -> None:
        self.ts, self.missing = _numbers("ts", ts), missing
        clouds, self._tree = _flattened("clouds", clouds, 2)
        pairs = [_flattened(f"clouds[{k}]", cloud, 1) for k, cloud in enumerate(clouds)]
        self.clouds = [_cloud(f"clouds[{k}]", cloud) for k, (cloud, _) in enumerate(pairs)]
        if len(trees := {tree or self._tree for _, tree in pairs}) > 1:
            raise ValueError("The clouds differ in their leaves, or in the dtypes. Match them.")
        self._tree = next(iter(trees), None)
        if self.ts.shape != (len(self.clouds),) or not self.clouds:
            raise ValueError(
                f"ts has shape {self.ts.shape}, but there are {len(self.clouds)} clouds. Pass one "
                "cloud for each time."
            )
        if not (np.isfinite(self.ts).all() and (np.diff(self.ts) > 0).all()):
            raise ValueError("ts must be finite and increasing. Sort it, and merge equal times.")
        if len(shapes := {cloud.shape[1:] for cloud in self.clouds}) > 1:
            raise ValueError(f"The clouds have points of shapes {sorted(shapes)}. Match them.")

    def __repr__(self) -> str:
        points = sum(map(len, self.clouds))
        return self._described(f"{points} points at {len(self.ts)} times, {self.missing} missing")


@dataclasses.dataclass(init=False, repr=False, eq=False)
class Tracks(_Read):
    """Particles that were followed through time.

    Args:
        ts: Increasing times, `(T,)`, or `(P, T)` if each particle has its own, padded with NaN.
        xs: `(P, T)` or `(P, T, d)`, or a dict of such by leaf, with NaN for a gap. A point with any
            NaN is a gap, but a coordinate that is NaN throughout is one that was not observed.
        missing: How many values `read_table` found missing. The default is the number of gaps.
    """

    ts: np.ndarray
    xs: np.ndarray
    _missing = None

    def __init__(self, ts: Any, xs: Any, missing: int | None = None) -> None:
        self._missing, (xs, self._tree) = missing, _flattened("xs", xs, 2)
        self.ts, self.xs = _numbers("ts", ts), _numbers("xs", xs)
        if self.xs.ndim not in {2, 3} or self.ts.shape not in {
            self.xs.shape[1:2],
            self.xs.shape[:2],
        }:
            raise ValueError(
                f"ts has shape {self.ts.shape} and xs {self.xs.shape}. Pass xs as (particles, "
                "times[, d]). For a Solution, that is sol.xs.swapaxes(0, 1)."
            )
        if np.isinf(self.xs).any() or not (seen := self._seen).any():
            raise ValueError("xs holds inf, or nothing but gaps. Pass numbers, with NaN for a gap.")
        if np.isfinite(self.ts).all() and (self.ts[..., 1:] > self.ts[..., :-1]).all():
            return
        times = np.where(seen, self.ts, -np.inf)
        latest = np.maximum.accumulate(times, axis=1)
        if (
            not np.isfinite(times[seen]).all()
            or (times[:, 1:] <= latest[:, :-1])[seen[:, 1:]].any()
        ):
            raise ValueError("ts must be finite and increasing along each track. Sort it.")

    @property
    def _seen(self) -> np.ndarray:
        return seen_points(self)

    @property
    def missing(self) -> int:
        """The number of gaps."""
        if self._missing is not None:
            return self._missing
        return int((~self._seen & ~np.isnan(self.ts)).sum())

    @property
    def clouds(self) -> list[np.ndarray]:
        """The points seen at each time."""
        return self.snapshots().clouds

    def snapshots(self) -> Snapshots:
        """The same points, without who is who."""
        times = np.broadcast_to(self.ts, self._seen.shape)[self._seen]
        order = np.argsort(times, kind="stable")
        ts, starts = np.unique(times[order], return_index=True)
        points = self.xs[self._seen][order]
        points = points[:, seen_coordinates(self)] if points.ndim == 2 else points
        data = Snapshots(ts, np.split(points, starts[1:]), self.missing)
        data._tree = self._tree if points.shape[1:] == self.xs.shape[2:] else None
        data.reading = self.reading and self.reading._replace(
            id=(), left_out=self.reading.id + self.reading.left_out
        )
        return data

    def __repr__(self) -> str:
        return self._described(
            f"{len(self.xs)} particles, {self._seen.sum()} points, {self.missing} missing"
        )


@dataclasses.dataclass(init=False, repr=False, eq=False)
class Stationary(_Read):
    """One sample of the stationary law.

    Args:
        sample: Independent points, `(N,)` or `(N, d)`, or a dict of such by leaf.
        missing: How many values `read_table` found missing.
    """

    sample: np.ndarray
    missing: int

    def __init__(self, sample: Any, missing: int = 0) -> None:
        sample, self._tree = _flattened("sample", sample, 1)
        self.sample, self.missing = _cloud("sample", sample), missing

    @property
    def clouds(self) -> list[np.ndarray]:
        """The sample, as a list of one cloud."""
        return [self.sample]

    def __repr__(self) -> str:
        return self._described(f"{len(self.sample)} points, {self.missing} missing")


Data = Snapshots | Tracks | Stationary


def is_frame(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def seen_points(tracks: Tracks) -> np.ndarray:
    """A `(tracks, times)` mask that is false at the gaps."""
    gaps = [gap for gap in _gaps_by_coordinate(tracks) if not gap.all()]
    return ~functools.reduce(np.logical_or, gaps) if gaps else np.zeros(tracks.xs.shape[:2], bool)


def seen_coordinates(tracks: Tracks) -> np.ndarray:
    """The coordinates that are not NaN throughout."""
    return np.flatnonzero([not gap.all() for gap in _gaps_by_coordinate(tracks)])


def _gaps_by_coordinate(tracks: Tracks) -> list[np.ndarray]:
    return [
        np.isnan(x) for x in ([tracks.xs] if tracks.xs.ndim == 2 else np.moveaxis(tracks.xs, -1, 0))
    ]
