"""Tables with a row for each time, and a column, or a group of them, for each track."""

from typing import Any, NamedTuple

import numpy as np

from mvjax._files.datasets import Reading, Tracks
from mvjax._files.tables import names
from mvjax._files.tables.columns import Column, Table
from mvjax._files.tables.coordinates import coordinates_among
from mvjax._files.tables.dates import Calendar
from mvjax._files.tables.gathering import inner_gaps
from mvjax._files.tables.long import times_of, tracks_in_names
from mvjax._files.tables.names import plain
from mvjax._files.tables.options import Options
from mvjax._files.tables.roles import is_counter, named

_COORDINATE_LEVELS = {"coords", "price", "attributes"}


class Place(NamedTuple):
    """A column's track, by its label in each header row that tells, and its coordinate."""

    track: tuple[str, ...]
    coordinate: str


def places_in_levels(table: Table) -> dict[Column, Place]:
    """From a header with a row for the tracks and one for the coordinates, as DeepLabCut writes."""
    corner, *columns = table.columns
    if len(corner.labels) < 2 or len(columns) < 2:
        return {}
    levels = [*zip(*(column.labels for column in columns), strict=True)]
    for k, level in enumerate(levels):
        is_axes = {"x", "y"} <= {*map(plain, level)} and len({*level}) < len(level)
        if plain(corner.labels[k]) in _COORDINATE_LEVELS or is_axes:
            others = [other for other in levels if other is not level and all(other)]
            others = [other for other in others if len({*other}) > 1] or others[-1:]
            tracks = [*zip(*others, strict=True)] or [()] * len(columns)
            places = dict(zip(columns, map(Place, tracks, level), strict=True))
            return places if len({*places.values()}) == len(places) else {}
    return {}


def read_panel(table: Table, clock: list[Column], rest: list[Column], options: Options) -> Tracks:
    """Without a `clock`, the rows count the time."""
    if places := places_in_levels(table):
        clock = clock or table.columns[:1]
    else:
        clock = clock or [c for c in table.columns[:1] if not c.name and not is_counter(c)]
        rest = [column for column in rest if column not in clock]
        columns = rest if options.values else coordinates_among(rest, None, None, options.warn)
        places = _places_in_names(columns)
    places = _chosen(table, places, options)
    tracks, coordinates = ([*dict.fromkeys(part)] for part in zip(*places.values(), strict=True))
    if len(places) != len(tracks) * len(coordinates):
        raise ValueError(f"Not every track has each of {coordinates}. Choose some with values=.")
    ts = times_of(table, clock, [*places], options) if clock else np.arange(float(table.size))
    order = np.argsort(ts, kind="stable")
    if (twice := np.flatnonzero(np.diff(ts[order]) == 0)).size:
        raise clock[0].error(order[twice[0] + 1], "is a time twice. Keep one of the rows.")
    notation = Calendar.of(table, [*places, *clock], options).notation
    xs, rows = (
        np.empty((len(tracks), len(ts), len(coordinates))),
        {t: k for k, t in enumerate(tracks)},
    )
    for column, place in places.items():
        xs[rows[place.track], :, coordinates.index(place.coordinate)] = notation.numbers(column)[
            order
        ]
    missing = inner_gaps(~np.isnan(xs.sum(axis=-1)))
    data = Tracks(ts[order], xs if len(coordinates) > 1 else xs[..., 0], missing=missing)
    reading = Reading.of(table, "columns", clock, [], [*places])
    others = (c for c in table.columns if c not in places and c not in clock)
    data.reading = reading._replace(
        left_out=tuple(" ".join(c.labels[-2:]) or c.name for c in others),
        tracks=tuple(" ".join(track) for track in tracks),
        values=tuple(filter(None, coordinates)),
    )
    return data


def _places_in_names(columns: list[Column]) -> dict[Column, Place]:
    if not tracks_in_names(columns):
        if len({column.name for column in columns}) < len(columns):
            raise ValueError("Several columns have one name. Call them as in x1, y1, x2, y2.")
        return {column: Place((column.name,), "") for column in columns}
    found = {column: names.track_and_axis(column.name) for column in columns}
    return {column: Place(pair[:1], pair[1]) for column, pair in found.items() if pair}


def _chosen(table: Table, places: dict[Column, Place], options: Options) -> dict[Column, Place]:
    """`values=` may name tracks, coordinates or columns. Its order is kept."""
    tracks: list[Any] = []
    coordinates: list[Any] = []
    found: list[Any]
    for name in options.values:
        key = plain(name)
        if found := [
            p.track for p in places.values() if key in map(plain, (*p.track, " ".join(p.track)))
        ]:
            tracks += found
        elif found := [p.coordinate for p in places.values() if key == plain(p.coordinate)]:
            coordinates += found
        elif all(len(column.labels) < 2 for column in places) and (
            place := places.get(named(table, name))
        ):
            tracks, coordinates = [*tracks, place.track], [*coordinates, place.coordinate]
        else:
            known = [
                *dict.fromkeys(label for p in places.values() for label in (*p.track, p.coordinate))
            ]
            raise ValueError(f"It has no track or coordinate {name!r}. Choose from {known[:30]}.")
    tracks = tracks or [place.track for place in places.values()]
    if not coordinates:
        coordinates = [*dict.fromkeys(place.coordinate for place in places.values())]
        coordinates = sorted(filter(names.axis_of, coordinates)) or coordinates
        if len(coordinates) > 1 and not names.axis_of(coordinates[0]):
            options.warn(
                f"{coordinates} were taken for the coordinates. To settle that, pass values=."
            )
    ranks = {track: k for k, track in enumerate(dict.fromkeys(tracks))}
    kept = [c for c, p in places.items() if p.track in ranks and p.coordinate in coordinates]
    if not kept:
        raise ValueError("It has no column of values. Name one with values=.")
    kept.sort(key=lambda c: (ranks[places[c].track], coordinates.index(places[c].coordinate)))
    return {column: places[column] for column in kept}
