"""Numbers in messages."""

import math
from typing import Any

import numpy as np


def figures(values: Any, digits: int = 6) -> str:
    """A number, an array or a dict of them to so many significant digits, which suits any unit."""
    if isinstance(values, dict):
        return f"({', '.join(f'{name}: {figures(v, digits)}' for name, v in values.items())})"
    return np.array2string(
        np.asarray(values, float), formatter={"all": lambda v: f"{v:.{digits}g}"}
    )


def with_errors(values: Any, errors: Any, label: str = "{}") -> list[str]:
    """An indented line `name: value ± error` for each leaf of a pytree. `label` wraps the name."""
    import jax  # The commands' help imports this file.

    pairs = zip(jax.tree.leaves_with_path(values), jax.tree.leaves(errors), strict=True)
    return [
        f"  {label.format(jax.tree_util.keystr(path, simple=True, separator='.') or 'value')}: "
        f"{figures(value, 7)} ± {figures(error, 2)}"
        for (path, value), error in pairs
    ]


def percentage(error: float) -> str:
    """A relative error in words. Beyond 100% an estimate means little, so it is not given."""
    return f"about {error:.0%}" if error < 1 else "100% or more"


def rounded_down(value: float) -> float:
    """`value`, rounded down to one significant digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return math.floor(value / unit + 1e-6) * unit
