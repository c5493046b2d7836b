"""A pandas DataFrame as a table."""

from typing import Any

import numpy as np
import pandas as pd

from mvjax._files.tables.columns import Column, Table


def table_of(frame: pd.DataFrame | pd.Series) -> Table:
    """The frame's columns. Its index comes first among them, unless it only numbers the rows."""
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if frame.empty:
        raise ValueError("It is empty. Pass one with data.")
    levels, columns = [str(name or "") for name in frame.columns.names], []
    for k, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(k)
        counts_frames = len(levels) > 1  # As in DeepLabCut's tables.
        if name not in frame.columns.tolist() and (
            name is not None or values.dtype.kind not in "iu" or counts_frames
        ):
            columns.append(
                _column(
                    frame, [*levels[:-1], levels[-1] if name is None else name], values, name or ""
                )
            )
    for k, label in enumerate(frame.columns):
        labels = [*label] if len(levels) > 1 else [label]
        columns.append(
            _column(frame, labels, frame.iloc[:, k], next((a for a in labels[::-1] if a != ""), ""))
        )
    is_counted = frame.columns.tolist() == [*range(frame.shape[1])]
    return Table(columns, len(frame), None if is_counted and len(columns) == frame.shape[1] else 0)


def _column(frame: pd.DataFrame, labels: list[Any], values: Any, name: Any) -> Column:
    def where(k: int) -> str:
        return f"Row {frame.index[k]}, column {str(name)!r}"

    column = Column.of(str(name), _as_array(pd.Series(values)), where)
    column.labels = tuple(map(str, labels))
    return column


def _as_array(values: pd.Series) -> np.ndarray:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(np.asarray(values))
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    values = values.infer_objects()
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    return (
        values.to_numpy(float, na_value=np.nan)
        if values.dtype.kind in "fiub"
        else values.to_numpy(object)
    )
