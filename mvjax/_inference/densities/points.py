"""Tracks as a list of points, and the two orders in which a filter visits them."""

from typing import Any, NamedTuple

import numpy as np

_LANES = 2048  # As many as stay in the cache.
_MOST_INTERVALS = 1024


class TrackPoints(NamedTuple):
    """All n points, sorted by track and then by time.

    `values` is `(k, n)`, for k observed coordinates.
    """

    track: np.ndarray
    t: np.ndarray
    values: np.ndarray
    observed: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def dim(self) -> int:
        return int(np.prod(self.shape))

    @property
    def hidden(self) -> list[int]:
        return [k for k in range(self.dim) if k not in self.observed]

    @property
    def burnt(self) -> int:
        """How many of a track's first moves only serve to locate its hidden coordinates."""
        return -(-len(self.hidden) // len(self.observed))

    @property
    def ends(self) -> np.ndarray:
        """The points that end a move, which begins at the point before."""
        return np.flatnonzero(np.diff(self.track) == 0) + 1

    @property
    def gaps(self) -> np.ndarray:
        return self.t[self.ends] - self.t[self.ends - 1]

    @property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.track, prepend=-1))

    @property
    def age(self) -> np.ndarray:
        """How many points of its track come before each."""
        return np.arange(len(self.t)) - np.searchsorted(self.track, self.track)


class Moves(NamedTuple):
    """The moves between points, in `(rounds, ..., lanes)` arrays.

    A filter takes the rounds in turn, and the lanes of a round side by side. A `fresh` move forgets
    the one before it in its lane.
    """

    t: Any
    span: Any
    track: Any
    before: Any
    after: Any
    fresh: Any


def in_lanes(points: TrackPoints, has_latent_state: bool) -> tuple[Moves, np.ndarray]:
    """The moves, and each one's place among all rounds and lanes. Spare places repeat the first.

    If the filter `has_latent_state`, a track stays in one lane, and short ones share a lane.
    """
    ends = points.ends
    fresh = points.age[ends] == 1 if has_latent_state else np.ones(len(ends), bool)
    if has_latent_state:
        lengths = np.diff(np.flatnonzero(fresh), append=len(ends))
        rounds, starts, free = int(lengths.max()), [], 0
        for length in lengths.tolist():
            free += -free % rounds if free % rounds + length > rounds else 0
            starts.append(free)
            free += length
        lane, turn = np.divmod(np.repeat(starts, lengths) + points.age[ends] - 1, rounds)
    else:
        rounds = -(-len(ends) // _LANES)
        lane, turn = np.divmod(np.arange(len(ends)), rounds)
    move = np.zeros((rounds, lane.max() + 1), int)
    move[turn, lane] = np.arange(len(ends))
    end = ends[move]
    before, after = (points.values[:, index].swapaxes(0, 1) for index in (end - 1, end))
    track = points.track[end].astype(np.int32)
    moves = Moves(points.t[end - 1], points.gaps[move], track, before, after, fresh[move])
    return moves, turn * move.shape[1] + lane


class TrackGrid(NamedTuple):
    """All tracks at each of the `edges` in time. Times are the first axis, and tracks the last.

    A point is moved to the nearest edge, but keeps its own time in `t`. `weights` say which tracks
    stand for the law in each interval, and are None if all do. `hidden` is a guess of each track's
    hidden coordinates at its `start`.
    """

    edges: Any
    t: Any
    values: Any
    seen: Any
    weights: Any
    start: Any
    track: Any
    hidden: Any


def track_grid_of(points: TrackPoints) -> TrackGrid:
    """The grid.

    A track counts from its first point, and after its last for as long again as it lasted.
    """
    edges, firsts = np.unique(points.t), points.firsts
    lasts = np.append(firsts[1:], len(points.t)) - 1
    usual, grace = np.median(points.gaps), 0.0
    if len(edges) > 4 * (lasts - firsts + 1).max() and len(edges) > np.ptp(edges) / usual * 2:
        intervals = min(int(np.ceil(2 * np.ptp(edges) / usual)), _MOST_INTERVALS)
        edges, grace = np.linspace(edges[0], edges[-1], intervals + 1), usual
    if len(edges) * len(firsts) > 10**8:
        raise ValueError(
            f"{len(firsts)} tracks at {len(edges)} distinct times are too many for a model with a "
            "mean field. Round the times, or pass fewer tracks."
        )
    row = np.searchsorted((edges[1:] + edges[:-1]) / 2, points.t)
    lane = np.cumsum(points.age == 0) - 1
    born, ended = points.t[firsts], points.t[lasts]
    t = np.maximum(edges[:, None], born)
    values = np.zeros((len(edges), len(points.values), len(firsts)))
    seen, later = np.zeros(t.shape, bool), (points.age > 0) & (row > 0)
    t[0] = born
    t[row[later], lane[later]], seen[row[later], lane[later]] = points.t[later], True
    values[row[later], :, lane[later]] = points.values[:, later].T
    counts = (born - grace < edges[1:, None]) & (edges[:-1, None] <= 2 * ended - born)
    counts[~counts.any(axis=1)] = True
    weights = None if counts.all() else counts / counts.mean(axis=1, keepdims=True)
    track = points.track[firsts].astype(np.int32)
    hidden = np.zeros((points.dim, len(firsts)))
    return TrackGrid(edges, t, values, seen, weights, points.values[:, firsts], track, hidden)
