"""Which layout a table has."""

from mvjax._files.datasets import Data
from mvjax._files.tables.cells import month_in
from mvjax._files.tables.columns import Table
from mvjax._files.tables.long import read_long, read_sample
from mvjax._files.tables.names import bare, time_in
from mvjax._files.tables.options import Options
from mvjax._files.tables.panels import read_panel, roles_in_levels
from mvjax._files.tables.roles import id_columns, is_counter, named, time_columns
from mvjax._files.tables.wide import read_months, read_wide


def arranged(table: Table, options: Options) -> Data:
    layout = options.layout
    if layout == "columns" or (layout in {None, "snapshots"} and roles_in_levels(table)):
        is_levelled = bool(roles_in_levels(table))
        free = table.columns[:1] if is_levelled else table.columns
        clock = time_columns(table, [c for c in free if c.name not in options.values], options)
        rest = [column for column in free if column not in clock and not is_counter(column)]
        return read_panel(table, clock, rest, options)
    wanted = [named(table, name) for name in options.values]
    taken = wanted + [named(table, name) for name in options.id]
    clock = time_columns(
        table, [column for column in table.columns if column not in taken], options
    )
    free = [column for column in table.columns if column not in wanted + clock]
    who = id_columns(table, free, options)
    rest = wanted or [column for column in free if column not in who and not is_counter(column)]
    dated = [column for column in rest if table.header_row is not None and time_in(column.name)]
    months = [column for column in dated if month_in(column.name)]
    if (
        len(months) > 2
        and layout != "wide"
        and [bare(c.name) for c in clock] == ["year"]
        and not who
    ):
        return read_months(table, clock[0], months, options)
    if layout == "wide" or (layout in {None, "snapshots"} and not clock and len(dated) > 1):
        labels = [] if wanted or len(months) == 12 else [c for c in rest if c not in dated]
        return read_wide(table, dated, labels, who, options)
    if layout == "sample" or not clock:
        return read_sample(table, clock, rest, options)
    return read_long(table, clock, who, rest, options)
