"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_LIST_OPTIONS = (
    "--params",
    "--positive",
    "--values",
    "--observe",
    "--observed",
    "--wrt",
    "--observation-noise",
)


def spread_lists(arguments: list[str]) -> list[str]:
    """Read `--params a b` as `--params a --params b`, which is all that Typer knows."""
    spread: list[str] = []
    for word in arguments:
        if spread[-2:-1] and spread[-2] in _LIST_OPTIONS and not word.startswith("-"):
            spread.append(spread[-2])
        spread.append(word)
    return spread


def precision(float64: bool) -> Any:
    """The context in which a command computes. JAX's own setting for float64 holds too."""
    import jax

    return jax.enable_x64(float64 or jax.enable_x64.value)


def step(text: str | float) -> float:
    """A number, which may be written as a power: 2^-8."""
    base, power, exponent = str(text).replace("**", "^").partition("^")
    return float(base) ** float(exponent) if power else float(base)


ModelName = Annotated[str, Argument(metavar="MODEL", help="A built-in name, or file.py:Class.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Set a parameter. Repeatable.")
]
Start = Annotated[
    str | None, Option(help="The initial law, such as 'Normal(0, 1)'. Default: the model's own.")
]
Atol = Annotated[float | None, Option(help="The error to accept. Default: 0.001.")]
Rtol = Annotated[float | None, Option(help="The same, as a share of each value.")]
Budget = Annotated[float, Option(help="The most seconds to spend.")]
Seed = Annotated[int, Option(help="The random seed.")]
Float64 = Annotated[bool, Option("--float64", help="Compute in double precision.")]
SchemeName = Annotated[
    str | None, Option(help="Such as SemiImplicit, for stiff drift. Default: the most accurate.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that exist.")]
Plot = Annotated[Path | None, Option(help="Where to write the plot.")]

Time = Annotated[list[str] | None, Option(help="The column of times. Repeat for a date's parts.")]
Id = Annotated[list[str] | None, Option(help="The column of ids. Repeat if it takes several.")]
Values = Annotated[list[str] | None, Option(help="The coordinates' columns, or tracks by name.")]
Layout = Annotated[str | None, Option(help="long, wide, columns, snapshots or sample.")]
TimeUnit = Annotated[str | None, Option(help="What dates are counted in, such as days.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")]
Sheet = Annotated[str | None, Option(help="The workbook's sheet, or the file in a zip.")]
DayFirst = Annotated[bool | None, Option("--day-first/--month-first", help="For 01/02/2026.")]
Missing = Annotated[list[float] | None, Option(help="A number that stands for a gap. Repeatable.")]
Divisions = Annotated[str | None, Option(help="cut ends a track where it divides.")]
MaxBytes = Annotated[int | None, Option(help="The most to read or unpack.")]
TABLE = "time id values layout time_unit decimal sheet day_first missing divisions max_bytes"


def of_tables(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a command that are for `read_table`."""
    return {name: arguments[name] for name in TABLE.split()}
