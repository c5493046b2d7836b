"""The kinds of data that `read_table` gives and `fit` takes."""

from mvjax._files.datasets.data import (
    Data,
    Snapshots,
    Stationary,
    Tracks,
    is_frame,
    seen_coordinates,
    seen_points,
)
from mvjax._files.datasets.reading import Reading

__all__ = [
    "Data",
    "Reading",
    "Snapshots",
    "Stationary",
    "Tracks",
    "is_frame",
    "seen_coordinates",
    "seen_points",
]
