"""The arguments of `fit` that both methods take."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array


class SearchOptions(NamedTuple):
    key: Array
    max_steps: int
    show: Callable[[int], None]  # Takes the number of steps so far, for the progress bar.
