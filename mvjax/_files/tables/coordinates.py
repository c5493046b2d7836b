"""Which of the other columns are coordinates, if the user has not said."""

from collections.abc import Callable

import numpy as np

from mvjax._files.tables import names
from mvjax._files.tables.columns import Column
from mvjax._files.tables.names import axis_of, bare


def coordinates_among(
    columns: list[Column],
    ts: np.ndarray | None,
    track: np.ndarray | None,
    warn: Callable[[str], None],
) -> list[Column]:
    """The columns that hold coordinates.

    `ts` and `track` give each row's time and track, if any.
    """
    if known := _of_a_known_tool(columns):
        return known
    kept = [column for column in columns if column.has_numbers]
    if notes := [column.name for column in columns if kept and column not in kept]:
        lacks_id = ts is not None and track is None
        hint = " If one tells the tracks apart, pass id=." if lacks_id else ""
        warn(f"The columns {notes} hold no numbers, and were left out.{hint}")
    kept = kept or columns
    if ts is None:
        return [c for c in kept if not (c.is_whole and names.is_id(c.name))] or kept
    has_plane = {"x", "y"} <= {axis_of(column.name) for column in kept}
    kept = [c for c in kept if not _is_bookkeeping(c, has_plane)] or kept
    labels = [c for c in kept if not axis_of(c.name) and c.is_whole and _is_label(c, ts, track)]
    if 0 < len(labels) < len(kept):
        kept = [column for column in kept if column not in labels]
        warn(
            f"The columns {[c.name for c in labels]} look like labels or counters, and were left "
            "out. To settle which are the coordinates, pass values=."
        )
    axes = [axis for column in kept if (axis := axis_of(column.name))]
    if axes != sorted(axes):
        warn(f"The coordinates are in the file's order: {axes}. To settle that, pass values=.")
    is_fractional = not all(column.is_whole for column in kept)
    if doubtful := [
        c.name
        for c in kept
        if (has_plane and bare(c.name) in names.FEATURES) or (is_fractional and _has_few_values(c))
    ]:
        warn(f"The columns {doubtful} were taken for coordinates. To settle that, pass values=.")
    return kept


def _of_a_known_tool(columns: list[Column]) -> list[Column]:
    """TrackMate and trackpy export many features beside the position."""
    called = {bare(column.name) for column in columns}
    is_trackmate = {"positionx", "positiony"} <= called and bool(called & {"quality", "frame"})
    if not (is_trackmate or {"x", "y", "mass", "ecc"} <= called):
        return []
    axes = {axis_of(column.name): column for column in columns}
    is_flat = (
        "z" in axes and axes["z"].parsed is not None and not np.nan_to_num(axes["z"].parsed).any()
    )
    return [axes[axis] for axis in ("xy" if is_flat else "xyz") if axis in axes]


def _is_bookkeeping(column: Column, has_plane: bool) -> bool:
    name = bare(column.name)
    is_number = column.is_whole and (name in names.FRAMES | names.IDS or names.is_id(column.name))
    return is_number or names.is_time(column.name) or (has_plane and name in names.QUALITIES)


def _is_label(column: Column, ts: np.ndarray, track: np.ndarray | None) -> bool:
    """It has a label's name, or is fixed along each track, or keeps step with the time."""
    if bare(column.name) in names.GROUPS | names.UNITS or column.parsed is None:
        return True
    values = column.parsed.astype(float)
    if track is not None and track.max() + 1 < len(track):
        own = np.empty(track.max() + 1)
        own[track] = values
        if np.array_equal(own[track], values, equal_nan=True):
            return True
    first, last = ts.argmin(), ts.argmax()
    if values[first] == values[last] or not ((ts[first] < ts) & (ts < ts[last])).any():
        return False
    line = values[first] + (ts - ts[first]) * (values[last] - values[first]) / (
        ts[last] - ts[first]
    )
    return bool(np.abs(line - values).max() < 0.1) and abs(values[last] - values[first]) > 3


def _has_few_values(column: Column) -> bool:
    if not column.is_whole or axis_of(column.name) or bare(column.name) in names.KNOWN:
        return False
    return len(column.groups[1]) <= min(10, len(column.groups[0]) / 4)
