"""Rows of points into tracks or snapshots, in time that grows as their number does."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mvjax._fitting.data import Snapshots, Tracks
from mvjax._tables.packing import check_size

_MOST_PADDED_BYTES = 4 * 10**9
_MOST_SLOTS = 10  # For each point, if all tracks are to share their times.


def slots_of(ts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the distinct times, and those."""
    if (np.diff(ts) >= 0).all():
        is_new = np.diff(ts, prepend=-np.inf) > 0
        return np.cumsum(is_new) - 1, ts[is_new]
    if len(np.unique(sample := ts[:: max(len(ts) // 20_000, 1) | 1])) > 0.9 * len(sample):
        return np.unique(ts, return_inverse=True)[::-1]
    return pd.factorize(ts, sort=True)


def as_snapshots(
    slot: np.ndarray, times: np.ndarray, points: np.ndarray, gaps: np.ndarray
) -> Snapshots:
    if gaps.any():
        slot, points = slot[~gaps], points[~gaps]
    counts = np.bincount(slot, minlength=len(times))
    small = slot.astype(np.uint16) if len(times) <= 2**16 else slot  # These sort by radix.
    clouds = np.split(points[np.argsort(small, kind="stable")], np.cumsum(counts[counts > 0])[:-1])
    return Snapshots(times[counts > 0], clouds, int(gaps.sum()))


def as_tracks(
    ts: np.ndarray,
    track: np.ndarray,
    points: np.ndarray,
    gaps: np.ndarray,
    repeated: Callable[[int], None],
) -> Tracks:
    """`repeated` is told a row whose track has had its time. If it returns, tracks are cut there."""
    count, most = track.max() + 1, _MOST_SLOTS * len(ts) // (track.max() + 1)
    is_shared = (
        len(pd.unique(ts[: 4 * most + 1])) <= most and len((found := slots_of(ts))[1]) <= most
    )
    if is_shared:
        slot, times = found
        is_there = np.zeros((count, len(times)), bool)
        is_there[track, slot] = True
    if not is_shared or is_there.sum() < len(ts):
        order = _by_track_and_time(track, ts)
        twice = order[1:][(np.diff(track[order]) == 0) & (np.diff(ts[order]) == 0)]
        if len(twice):
            repeated(int(twice[0]))
            ends = np.full(count, np.inf)
            np.minimum.at(ends, track[twice], ts[twice])
            if not (kept := ts < ends[track]).any():
                raise ValueError("Every track divides at its first point. Pass layout='snapshots'.")
            return as_tracks(
                ts[kept], pd.factorize(track[kept])[0], points[kept], gaps[kept], repeated
            )
        lengths, slot = np.bincount(track), np.empty(len(ts), int)
        slot[order] = np.arange(len(ts)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        check_size(
            8 * count * lengths.max(), _MOST_PADDED_BYTES, "has tracks so unequal that it needs"
        )
        times = np.full((count, lengths.max()), np.nan)
        times[track, slot] = ts
    xs = np.full((count, times.shape[-1], *points.shape[1:]), np.nan)
    xs[track, slot] = points
    skipped = inner_gaps(is_there) if is_shared else 0
    # Where most of a track's slots are empty, it has times of its own and skips none.
    return Tracks(times, xs, missing=int(gaps.sum()) + skipped * (2 * skipped < len(ts)))


def inner_gaps(is_there: np.ndarray) -> int:
    """In `(tracks, times)`, between each track's first point and its last."""
    spans = is_there.shape[1] - is_there.argmax(axis=1) - is_there[:, ::-1].argmax(axis=1)
    return int(spans[is_there.any(axis=1)].sum() - is_there.sum())


def _by_track_and_time(track: np.ndarray, ts: np.ndarray) -> np.ndarray:
    order = np.argsort(track.astype(np.uint16) if track.max() < 2**16 else track, kind="stable")
    is_sorted = ((np.diff(ts[order]) >= 0) | (np.diff(track[order]) > 0)).all()
    return order if is_sorted else np.lexsort((ts, track))
