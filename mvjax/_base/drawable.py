"""Lets a result draw itself although the plots sit above it in the layout.

This is the one place that loads a higher package, and only when `plot` is called.
"""

import functools
import importlib
from typing import Any


@functools.singledispatch
def draw(result: Any, ax: Any = None) -> Any:
    """`mvjax.plots` registers a function here for each kind of result."""
    raise TypeError(f"There is no plot of a {type(result).__name__}.")


class Drawable:
    def plot(self, ax: Any = None) -> Any:
        """Draw this result on `ax`, or on new axes, and return the Axes."""
        importlib.import_module("mvjax.plots")  # Nothing else may have loaded it.
        return draw(self, ax=ax)
