"""Tables with a row for each point."""

import re

import numpy as np
import pandas as pd

from mvjax._files.datasets import Data, Reading, Stationary, Tracks
from mvjax._files.tables import names
from mvjax._files.tables.columns import Column, Table
from mvjax._files.tables.coordinates import coordinates_among
from mvjax._files.tables.dates import Calendar, holds_dates
from mvjax._files.tables.gathering import as_snapshots, as_tracks, slots_of
from mvjax._files.tables.numbers import Notation
from mvjax._files.tables.options import Options
from mvjax._files.tables.roles import unnamed_id


def read_long(
    table: Table, clock: list[Column], who: list[Column], rest: list[Column], options: Options
) -> Data:
    """Read a point from each row. `rest` are the columns of `values=`, or else all candidates."""
    numeric = [column for column in rest if column.has_numbers]
    ts = times_of(table, clock, numeric, options)
    guesses, slots = not options.values, None if who else slots_of(ts)
    if slots and guesses and len(slots[1]) < len(ts):
        who = unnamed_id(rest, slots[0], options)
        rest = [column for column in rest if column not in who]
    is_paired = bool(who) and options.layout != "snapshots"
    track = _tracks_of(who) if is_paired else who[0].groups[0] if who else None
    columns = coordinates_among(rest, ts, track, options.warn) if guesses else rest
    points, gaps = _points(columns, Calendar.of(table, [*columns, *clock], options).notation)
    data: Data
    if is_paired and track is not None:
        data = as_tracks(ts, track, points, gaps, lambda row: _divides(who[0], row, options))
    elif len((slots := slots or slots_of(ts))[1]) == len(ts) > 1 and options.layout != "snapshots":
        if guesses and options.layout is None:
            _check_one_track(columns, holds_dates(clock[0]), options)
        order = np.empty(len(ts), int)
        order[slots[0]] = np.arange(len(ts))
        order = order[~gaps[order]]
        data = Tracks(ts[order], points[None, order], missing=int(gaps.sum()))
    else:
        data = as_snapshots(*slots, points, gaps)
        if len(data.ts) > max(0.9 * len(ts), 10) and options.layout != "snapshots":
            options.warn(
                "A few times come twice, so it was read as snapshots. Pass layout='snapshots' if "
                "it is, or for one track keep one row for each time."
            )
    data.reading = Reading.of(table, "long", clock, who * is_paired, columns)
    return data


def times_of(
    table: Table, clock: list[Column], others: list[Column], options: Options
) -> np.ndarray:
    ts = Calendar.of(table, [*others, *clock], options).times(clock)
    if np.isnan(ts).any():
        raise clock[0].error(np.isnan(ts).argmax(), "is no time. Fill it in, or remove the row.")
    return ts


def read_sample(table: Table, clock: list[Column], rest: list[Column], options: Options) -> Data:
    columns = rest if options.values else coordinates_among(rest, None, None, options.warn)
    if clock and len(clock[0].groups[1]) > 1:
        raise ValueError(f"It has several times in {clock[0].name!r}. Keep those of one.")
    if options.layout != "sample":
        _check_timeless(columns, options)
    points, gaps = _points(columns, Calendar.of(table, columns, options).notation)
    data = Stationary(points[~gaps] if gaps.any() else points, int(gaps.sum()))
    data.reading = Reading.of(table, "sample", [], [], columns)
    return data


def _points(columns: list[Column], notation: Notation) -> tuple[np.ndarray, np.ndarray]:
    """The columns as points, and a mask of the points that lack a value."""
    if not columns:
        raise ValueError("It has no column of values. Name one with values=.")
    values = [notation.numbers(column) for column in columns]
    gaps = np.logical_or.reduce([np.isnan(column) for column in values])
    if gaps.all():
        raise ValueError("Every row has a missing value. Choose columns with values=.")
    return values[0] if len(values) == 1 else np.stack(values, axis=1), gaps


def _tracks_of(who: list[Column]) -> np.ndarray:
    track = None
    for column in who:
        codes, labels = column.groups
        if "" in labels:
            problem = "is no id. Fill it in, or pass layout='snapshots' to do without ids."
            raise column.error(np.argmax(codes == labels.index("")), problem)
        track = codes if track is None else pd.factorize(track * len(labels) + codes)[0]
    return np.asarray(track)


def _divides(who: Column, row: int, options: Options) -> None:
    if options.divisions != "cut":
        raise who.error(
            row,
            "has this time twice. If the track divides, pass divisions='cut' to end it there, or "
            "layout='snapshots'. If ids start again in each group, give id= both columns.",
        )


def _check_one_track(columns: list[Column], is_dated: bool, options: Options) -> None:
    """With one row for each time, the columns could be coordinates or tracks."""
    called = [column.name for column in columns]
    of_one = all(map(names.track_and_axis, called)) and len(called) <= 3
    if len(columns) == 1 or any(map(names.axis_of, called)) or of_one:
        return
    choice = "Pass layout='long' for one track, or layout='columns' for several."
    are_tickers = is_dated and all(re.fullmatch(r"[A-Z]{1,5}", name) for name in called)
    if are_tickers or tracks_in_names(columns):
        raise ValueError(f"The columns {called[:8]} could be coordinates, or tracks. {choice}")
    options.warn(f"The columns {called[:8]} were taken for the coordinates of one track. {choice}")


def tracks_in_names(columns: list[Column]) -> bool:
    """Whether the names are such as x1, y1, x2, y2."""
    pairs = [found for column in columns if (found := names.track_and_axis(column.name))]
    tracks, axes = ({pair[k] for pair in pairs} for k in range(2))
    return (
        len(tracks) > 1
        and len(axes) > 1
        and len(set(pairs)) == len(tracks) * len(axes) == len(pairs)
    )


def _check_timeless(columns: list[Column], options: Options) -> None:
    def first(column: Column) -> np.ndarray:
        return (column.distinct[0] if column.parsed is None else column.parsed)[:10_000]

    repeats = [c for c in columns if len(pd.unique(first(c))) <= len(first(c)) / 2]
    if columns and (options.layout or (repeats and len(columns) > 1)):
        raise ValueError(
            f"No column is called time, though {(repeats or columns)[0].name!r} could be it. "
            "Name it with time=, or pass layout='sample' if there are no times."
        )
    numeric = np.array([first(c) for c in columns if c.parsed is not None and c.has_numbers], float)
    numeric = numeric[:, np.isfinite(numeric).all(axis=0)] if len(numeric) else numeric
    if len(numeric) == 0 or numeric.shape[1] < 2:
        return
    # Between independent rows, a step's mean square is twice the variance.
    with np.errstate(all="ignore"):
        roughness = np.median(np.mean(np.diff(numeric) ** 2, axis=1) / numeric.var(axis=1))
    choice = "Pass layout='sample', or layout='columns' for tracks with a row for each frame."
    if tracks_in_names(columns) and not options.values:
        if roughness < 1:
            raise ValueError(f"Its columns look like the coordinates of several tracks. {choice}")
        options.warn(f"It was read as a sample, though its names are those of tracks. {choice}")
    elif (
        roughness < 0.5 and numeric.shape[1] >= 30 and not (np.diff(numeric) >= 0).all(axis=1).all()
    ):
        options.warn(f"It was read as a sample, but its rows are in order. {choice} Or pass time=.")
