"""Tell the user's lines of source from the engine's and from its libraries'."""

import linecache
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

_PACKAGE = str(Path(__file__).parents[2]) + os.sep
_MODELS = f"{_PACKAGE}models{os.sep}"  # The built-in models count as users' code.
# A user may pass a library's function, such as jnp.sqrt. Its nearest caller is then this file.
_CALLING = str(Path(_PACKAGE, "_compiler", "usercode", "calling.py"))
_LIBRARIES = (
    *(str(Path(str(module.__file__)).parent) + os.sep for module in (jax, eqx, np)),
    str(Path(linecache.__file__).with_name("contextlib.py")),
)


class Line(NamedTuple):
    file: str
    number: int
    function: str

    def __str__(self) -> str:
        text = linecache.getline(self.file, self.number).strip()
        return f"line {self.number} of {self.file}" + (f", `{text}`" if text else "")


def is_users(file: str) -> bool:
    """Whether a file is neither the engine's nor that of a library under it."""
    return file.startswith(_MODELS) or not file.startswith((_PACKAGE, *_LIBRARIES))


def caller(lines: Iterable[Line]) -> Line | None:
    """The first line outside the libraries, from the innermost on. None if it is the engine's."""
    line = next((line for line in lines if not line.file.startswith(_LIBRARIES)), None)
    return line if line and (is_users(line.file) or line.file == _CALLING) else None
