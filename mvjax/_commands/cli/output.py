"""What commands print and write."""

import dataclasses
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mvjax._files.storage import atomically, refuse_to_overwrite


def interactive() -> bool:
    """Whether to draw progress bars."""
    return sys.stderr.isatty() and sys.stdout.isatty()


def to_json(value: Any) -> str:
    """Strict JSON. Numbers that are not finite become the strings "inf", "-inf" and "nan"."""

    def simple(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            value = value.tolist()
        if dataclasses.is_dataclass(value):
            value = {k: v for k, v in vars(value).items() if not k.startswith("_")}
        if isinstance(value, dict):
            return {str(key): simple(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [simple(item) for item in value]
        finite = isinstance(value, float) and math.isfinite(value)
        return value if finite or value is None or isinstance(value, int) else str(value)

    return json.dumps(simple(value), indent=1, allow_nan=False)


def report(as_json: bool, facts: Any, text: Any) -> None:
    print(to_json(facts) if as_json else text)


def reserve(overwrite: bool, *paths: Path | None) -> None:
    """Fail now, and not after the run, if a file is in the way."""
    for path in filter(None, paths):
        if not overwrite:
            refuse_to_overwrite(path)
        path.parent.mkdir(parents=True, exist_ok=True)


def write_figure(
    path: Path, size: tuple[float, float], draw: Callable[[Any], Any], overwrite: bool
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=160, layout="constrained")
    draw(figure)
    with atomically(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, format=path.suffix[1:] or "png")


def write_plot(path: Path, result: Any, title: str, overwrite: bool) -> None:
    def draw(figure: Any) -> None:
        result.plot(figure.subplots())
        figure.suptitle(title)

    write_figure(path, (6.5, 4.3), draw, overwrite)
