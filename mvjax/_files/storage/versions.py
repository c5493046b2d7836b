"""The versions that stored files carry."""

from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from mvjax._base.version import __version__


def library_versions() -> dict[str, str]:
    modules = {"jax": jax, "jaxlib": jaxlib, "numpy": np}
    return {"mvjax": __version__} | {name: module.__version__ for name, module in modules.items()}


def check_format(path: Path, found: Any, newest: int) -> None:
    if int(found) > newest:
        raise ValueError(
            f"{path} has format version {found}, but mvjax {__version__} reads up to {newest}. "
            "Upgrade mvjax."
        )
