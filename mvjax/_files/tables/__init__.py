"""Users' files in, data for `fit` out.

Each format becomes a `Table` of columns. `roles` says what each column is, and `long` or `wide`
arranges them. A file that can be read in two ways is refused, or read in the likelier way with a
warning that names the option for each. An error about a cell names its row and column. Nothing in a
file is ever executed.
"""

from mvjax._files.tables.names import plain
from mvjax._files.tables.tables import read_table

__all__ = ["plain", "read_table"]
