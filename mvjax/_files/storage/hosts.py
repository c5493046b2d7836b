"""Bring an array to this host, wherever its pieces lie."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


def on_host(array: Any) -> np.ndarray:
    """The whole array in NumPy. With several processes, all must call it."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)
