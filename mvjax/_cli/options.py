"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_LIST_OPTIONS = ("--params", "--positive", "--values")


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
Seed = Annotated[int, Option(help="The random seed.")]
Float64 = Annotated[bool, Option("--float64", help="Compute in double precision.")]
SchemeName = Annotated[
    str | None, Option(help="Such as SemiImplicit, for stiff drift. Default: the most accurate.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that exist.")]
Plot = Annotated[Path | None, Option(help="Where to write the plot.")]

Time = Annotated[str | None, Option(help="The table's column of times.")]
Id = Annotated[str | None, Option(help="The table's column of particle ids.")]
Values = Annotated[list[str] | None, Option(help="The columns of values.")]
Layout = Annotated[str | None, Option(help="long, wide or sample, if the table is ambiguous.")]
TimeUnit = Annotated[str | None, Option(help="What dates are counted in, such as days.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")]
Sheet = Annotated[str | None, Option(help="The workbook's sheet.")]
