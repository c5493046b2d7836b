"""Numbers in messages."""

from typing import Any

import numpy as np


def figures(values: Any, digits: int = 6) -> str:
    """A number or an array to so many significant digits, which suits any unit."""
    return np.array2string(
        np.asarray(values, float), formatter={"all": lambda v: f"{v:.{digits}g}"}
    )


def percentage(error: float) -> str:
    """An estimated relative error, which means little beyond 100%."""
    return f"about {error:.0%}" if error < 1 else "100% or more"
