"""Rows of points into tracks or snapshots, in time that grows as their number does."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mvjax._files.datasets import Snapshots, Tracks
from mvjax._files.tables.columns import runs_of

_MOST_PADDED_BYTES = 4 * 10**9
_MOST_SLOTS = 10  # For each point, if all tracks are to share their times.


def slots_of(ts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's index among the distinct times, and those times, sorted."""
    if (ts[1:] >= ts[:-1]).all():
        return runs_of(ts)
    if len(np.unique(sample := ts[:: max(len(ts) // 20_000, 1) | 1])) > 0.9 * len(sample):
        return np.unique(ts, return_inverse=True)[::-1]
    return pd.factorize(ts, sort=True, size_hint=len(sample))


def as_snapshots(
    slot: np.ndarray, times: np.ndarray, points: np.ndarray, gaps: np.ndarray
) -> Snapshots:
    if gaps.any():
        slot, points = slot[~gaps], points[~gaps]
    counts = np.bincount(slot, minlength=len(times))
    small = slot.astype(np.uint16) if len(times) <= 2**16 else slot  # These sort by radix.
    clouds = np.split(
        points.take(np.argsort(small, kind="stable"), axis=0), np.cumsum(counts[counts > 0])[:-1]
    )
    return Snapshots(times[counts > 0], clouds, int(gaps.sum()))


def as_tracks(
    ts: np.ndarray,
    track: np.ndarray,
    points: np.ndarray,
    gaps: np.ndarray,
    repeated: Callable[[int], None],
) -> Tracks:
    """Gather rows into tracks.

    If a track has one time twice, `repeated` is called with that row. Unless it raises, the track
    is taken to divide there, and is cut short.
    """
    count = track.max() + 1
    shared = _on_shared_times(ts, track, count)
    if shared is None:
        order = _by_track_and_time(track, ts)
        owner, times = track[order], ts[order]
        if len(twice := np.flatnonzero((owner[1:] == owner[:-1]) & (times[1:] == times[:-1]))):
            twice = np.arange(len(ts))[order][twice + 1]
            repeated(int(twice[0]))
            kept = _before_divisions(ts, track, twice)
            return as_tracks(
                ts[kept], pd.factorize(track[kept])[0], points[kept], gaps[kept], repeated
            )
        lengths = np.bincount(track)
        if 8 * count * lengths.max() > _MOST_PADDED_BYTES:
            raise ValueError(
                f"Its {count:,} tracks, of up to {lengths.max():,} points, are too unequal to pad "
                "to one length. Leave out the shortest, or pass layout='snapshots'."
            )
        indices = (np.arange(lengths.max()) < lengths[:, None]).ravel()
        times, points, skipped = _placed(times, indices, (count, lengths.max())), points[order], 0
    else:
        times, indices, skipped = shared
    xs = _placed(points, indices, (count, times.shape[-1]))
    return Tracks(times, xs, missing=int(gaps.sum()) + skipped)


def _on_shared_times(
    ts: np.ndarray, track: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, int] | None:
    """The shared times, each row's flat index in `(tracks, times)`, and the number of gaps.

    None if that array would be mostly empty, or if two rows would have one index.
    """
    most = _MOST_SLOTS * len(ts) // count
    if len(pd.unique(ts[: 4 * most + 1])) > most or len((found := slots_of(ts))[1]) > most:
        return None
    slot, times = found
    is_there, indices = np.zeros((count, len(times)), bool), track * len(times) + slot
    is_there.ravel()[indices] = True
    if np.count_nonzero(is_there) < len(ts):
        return None
    # Where a third of the places between points are empty, tracks have times of their own.
    skipped = inner_gaps(is_there)
    return times, indices, skipped if 2 * skipped < len(ts) else 0


def _before_divisions(ts: np.ndarray, track: np.ndarray, twice: np.ndarray) -> np.ndarray:
    ends = np.full(track.max() + 1, np.inf)
    np.minimum.at(ends, track[twice], ts[twice])
    if not (kept := ts < ends[track]).any():
        raise ValueError("Every track divides at its first point. Pass layout='snapshots'.")
    return kept


def _placed(points: np.ndarray, indices: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """An array of this `shape` with the `points` at the flat `indices`, and NaN elsewhere."""
    if len(points) == shape[0] * shape[1] and (indices[1:] >= indices[:-1]).all():
        return points.reshape(*shape, *points.shape[1:])
    placed = np.full((*shape, *points.shape[1:]), np.nan)
    _as_items(placed.reshape(-1, *points.shape[1:]))[indices] = _as_items(points)
    return placed


def _as_items(points: np.ndarray) -> np.ndarray:
    """A view with one item for each point, which NumPy moves several times as fast."""
    return np.ascontiguousarray(points).view(f"V{points[0].nbytes}").ravel()


def inner_gaps(is_there: np.ndarray) -> int:
    """Count the gaps of a `(tracks, times)` mask between each track's first and last points."""
    spans = is_there.shape[1] - is_there.argmax(axis=1) - is_there[:, ::-1].argmax(axis=1)
    return int(spans[is_there.any(axis=1)].sum() - is_there.sum())


def _by_track_and_time(track: np.ndarray, ts: np.ndarray) -> Any:
    """An index that sorts the rows. Files are mostly in order by one or the other."""
    order: Any = slice(None)
    if (track[1:] < track[:-1]).any():
        order = np.argsort(track.astype(np.uint16) if track.max() < 2**16 else track, kind="stable")
    owner, times = track[order], ts[order]
    is_sorted = ((times[1:] >= times[:-1]) | (owner[1:] > owner[:-1])).all()
    return order if is_sorted else np.lexsort((ts, track))
