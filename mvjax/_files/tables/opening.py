"""A file of any format as a table."""

from pathlib import Path

from mvjax._files.datasets import Data
from mvjax._files.tables.arrays import read_arrays
from mvjax._files.tables.columns import Table
from mvjax._files.tables.delimited import read_text
from mvjax._files.tables.options import Options
from mvjax._files.tables.packing import ARRAYS, WORKBOOKS, check_archive, unpacked
from mvjax._files.tables.workbooks import read_workbook


def opened(path: Path, sheet: str | None, limit: int | None, options: Options) -> Table | Data:
    """The file as a table. An archive of times and a block of values gives the data directly."""
    if path.suffix.lower() in {".pkl", ".pickle", ".xls"}:
        raise ValueError(f"{path.suffix} files are not read. Save it as CSV, xlsx, .npy or .npz.")
    data, suffix, sheet = unpacked(path, sheet, limit)
    layout = options.layout or ("long" if options.time else None)
    if suffix in WORKBOOKS | {".npz"}:
        check_archive(data, suffix, limit)
    if suffix in ARRAYS:
        return read_arrays(data, layout)
    if suffix in WORKBOOKS:
        return read_workbook(data, sheet, options.decimal, layout, options.warn)
    return read_text(data, options.decimal, layout, options.warn)
