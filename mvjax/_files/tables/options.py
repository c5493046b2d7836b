"""What the user has said of a table."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal, get_args

Name = str | int
Names = Name | Sequence[Name] | None
Layout = Literal["long", "wide", "columns", "snapshots", "sample"]


def listed(names: Names) -> list[Name]:
    return [names] if isinstance(names, str | int) else [] if names is None else [*names]


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_table`. `warn` is called with each guess that is in doubt."""

    time: list[Name]
    id: list[Name]
    values: list[Name]
    layout: Layout | None
    time_unit: str | None
    decimal: str | None
    day_first: bool | None
    missing: Sequence[float]
    divisions: str | None
    warn: Callable[[str], None]

    def __post_init__(self) -> None:
        choices = {"layout": get_args(Layout), "decimal": (".", ","), "divisions": ("cut",)}
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(
                    f"{name} must be one of {allowed}, and not {getattr(self, name)!r}."
                )
