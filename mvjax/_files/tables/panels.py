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


class ColumnRole(NamedTuple):
    """A column's track, by its label in each header row that tells, and its coordinate."""

    track: tuple[str, ...]
    coordinate: str


def roles_in_levels(table: Table) -> dict[Column, ColumnRole]:
    """Each column's role, from a header with a row of tracks and a row of coordinates."""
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
            roles = dict(zip(columns, map(ColumnRole, tracks, level), strict=True))
            return roles if len({*roles.values()}) == len(roles) else {}
    return {}


def read_panel(table: Table, clock: list[Column], rest: list[Column], options: Options) -> Tracks:
    """Read tracks from columns. Without a `clock` column, the time is the row's number."""
    if roles := roles_in_levels(table):
        clock = clock or table.columns[:1]
    else:
        clock = clock or [c for c in table.columns[:1] if not c.name and not is_counter(c)]
        rest = [column for column in rest if column not in clock]
        columns = rest if options.values else coordinates_among(rest, None, None, options.warn)
        roles = _roles_in_names(columns)
    roles = _chosen(table, roles, options)
    tracks, coordinates = ([*dict.fromkeys(part)] for part in zip(*roles.values(), strict=True))
    if len(roles) != len(tracks) * len(coordinates):
        raise ValueError(f"Not every track has each of {coordinates}. Choose some with values=.")
    ts = times_of(table, clock, [*roles], options) if clock else np.arange(float(table.size))
    order = np.argsort(ts, kind="stable")
    if (twice := np.flatnonzero(np.diff(ts[order]) == 0)).size:
        raise clock[0].error(order[twice[0] + 1], "is a time twice. Keep one of the rows.")
    notation = Calendar.of(table, [*roles, *clock], options).notation
    xs, rows = (
        np.empty((len(tracks), len(ts), len(coordinates))),
        {t: k for k, t in enumerate(tracks)},
    )
    for column, role in roles.items():
        xs[rows[role.track], :, coordinates.index(role.coordinate)] = notation.numbers(column)[
            order
        ]
    missing = inner_gaps(~np.isnan(xs.sum(axis=-1)))
    data = Tracks(ts[order], xs if len(coordinates) > 1 else xs[..., 0], missing=missing)
    reading = Reading.of(table, "columns", clock, [], [*roles])
    others = (c for c in table.columns if c not in roles and c not in clock)
    data.reading = reading._replace(
        left_out=tuple(" ".join(c.labels[-2:]) or c.name for c in others),
        tracks=tuple(" ".join(track) for track in tracks),
        values=tuple(filter(None, coordinates)),
    )
    return data


def _roles_in_names(columns: list[Column]) -> dict[Column, ColumnRole]:
    if not tracks_in_names(columns):
        if len({column.name for column in columns}) < len(columns):
            raise ValueError("Several columns have one name. Call them as in x1, y1, x2, y2.")
        return {column: ColumnRole((column.name,), "") for column in columns}
    found = {column: names.track_and_axis(column.name) for column in columns}
    return {column: ColumnRole(pair[:1], pair[1]) for column, pair in found.items() if pair}


def _chosen(
    table: Table, roles: dict[Column, ColumnRole], options: Options
) -> dict[Column, ColumnRole]:
    """The columns that `values=` picks, in its order.

    It may name tracks, coordinates or columns.
    """
    tracks: list[Any] = []
    coordinates: list[Any] = []
    found: list[Any]
    for name in options.values:
        key = plain(name)
        if found := [
            p.track for p in roles.values() if key in map(plain, (*p.track, " ".join(p.track)))
        ]:
            tracks += found
        elif found := [p.coordinate for p in roles.values() if key == plain(p.coordinate)]:
            coordinates += found
        elif all(len(column.labels) < 2 for column in roles) and (
            role := roles.get(named(table, name))
        ):
            tracks, coordinates = [*tracks, role.track], [*coordinates, role.coordinate]
        else:
            known = [
                *dict.fromkeys(label for p in roles.values() for label in (*p.track, p.coordinate))
            ]
            raise ValueError(f"It has no track or coordinate {name!r}. Choose from {known[:30]}.")
    tracks = tracks or [role.track for role in roles.values()]
    if not coordinates:
        coordinates = [*dict.fromkeys(role.coordinate for role in roles.values())]
        coordinates = sorted(filter(names.axis_of, coordinates)) or coordinates
        if len(coordinates) > 1 and not names.axis_of(coordinates[0]):
            options.warn(
                f"{coordinates} were taken for the coordinates. To settle that, pass values=."
            )
    ranks = {track: k for k, track in enumerate(dict.fromkeys(tracks))}
    kept = [c for c, p in roles.items() if p.track in ranks and p.coordinate in coordinates]
    if not kept:
        raise ValueError("It has no column of values. Name one with values=.")
    kept.sort(key=lambda c: (ranks[roles[c].track], coordinates.index(roles[c].coordinate)))
    return {column: roles[column] for column in kept}
