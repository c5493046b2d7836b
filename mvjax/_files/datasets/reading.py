"""How a table was read."""

from typing import Any, NamedTuple


class Reading(NamedTuple):
    """What `read_table` took for what, by the columns' names.

    `tracks` names those that have columns of their own. `header_rows` are the rows below the names
    that were taken to belong to them.
    """

    layout: str
    time: tuple[str, ...]
    id: tuple[str, ...]
    values: tuple[str, ...]
    left_out: tuple[str, ...] = ()
    tracks: tuple[str, ...] = ()
    header_rows: tuple[int, ...] = ()

    @classmethod
    def of(cls, table: Any, layout: str, time: Any, id: Any, values: Any) -> "Reading":
        used = {*time, *id, *values}
        others = (column for column in table.columns if column not in used)
        time, id, values = (
            tuple(column.name or "(unnamed)" for column in part) for part in (time, id, values)
        )
        left_out = tuple(dict.fromkeys(column.name or "(unnamed)" for column in others))
        return cls(layout, time, id, values, left_out, (), table.skipped)

    def __str__(self) -> str:
        time = self.time or {"wide": ("the header",), "columns": ("the row",)}.get(self.layout)
        who = self.id or (("the row",) if self.layout == "wide" else ())
        parts: dict[str, Any] = {
            "time": time,
            "id": who,
            "tracks": self.tracks,
            "coordinates": self.values,
        }
        parts |= {"left out": self.left_out, "more header rows": self.header_rows}
        return "; ".join(f"{role}: {_briefly(names)}" for role, names in parts.items() if names)


def _briefly(names: Any) -> str:
    return ", ".join(map(str, names if len(names) <= 8 else [*names[:4], "...", names[-1]]))
