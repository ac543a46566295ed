"""Which rows of a table make one series."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxbin.core import checks
from jaxbin.core.notices import AmbiguousFileWarning, counted, first_few, warn
from jaxbin.io.columns import SKIP_ADVICE, Table


def rows_where(table: Table, where: Mapping[str, object] | None) -> Table:
    """The rows in which each of these columns has this value, or one in this list."""
    if not isinstance(where, Mapping | None):
        raise TypeError(f"where must be a dict such as {{'region': 'north'}}, not {where!r:.80}.")
    for heading, wanted in (where or {}).items():
        if (column := table.find(str(heading), ())) is None:
            column = table.names.index(checks.choice("column in where:", heading, table.names))
        cells, kept = table.columns[column], np.zeros(len(table.places), bool)
        written = cells.astype(str).str.strip()
        for value in wanted if isinstance(wanted, list | tuple | set) and wanted else [wanted]:
            found = ((written == str(value)) | cells.isin([value])).to_numpy(bool)
            if not found.any():
                known = written.unique().tolist()
                raise ValueError(
                    f"{table.origin} has no row in which {table.headings[column]!r} is "
                    f"{value!r:.60}.{checks.suggestion(value, known[:1000])} It holds "
                    f"{first_few(known)}."
                )
            kept |= found
        table = table.rows(kept)
    return table


def rows_with_values(table: Table, columns: Sequence[int], skip_missing: bool | None) -> Table:
    """Without the rows that lack a value in these columns, if the user says so.

    Otherwise the error for such a row will name the option.
    """
    if skip_missing is None or not checks.flag("skip_missing", skip_missing):
        return table._replace(if_missing=SKIP_ADVICE)
    # A column that has no value at all is left to the reader, which ignores or refuses it.
    gaps = [missing for missing in map(table.is_missing, columns) if not missing.all()]
    lacking = np.any([np.zeros(len(table.places), bool), *gaps], axis=0)
    if lacking.all():
        raise ValueError(f"{table.origin} has no row with all its values.")
    return table.rows(~lacking)


def note_repeats(table: Table, time: int, series: Sequence[int]) -> None:
    """Ask about times that come again, unless the columns `series` tell those rows apart."""
    keys = pd.DataFrame({i: table.columns[i] for i in (time, *series)})
    if not (repeats := int(keys.duplicated().sum())):
        return
    counts = {i: table.columns[i].astype(str).nunique() for i in range(len(table.columns))}
    # A column that names the series has few values, and no time comes twice with one of them.
    naming = [
        i
        for i in sorted(counts.keys() - set(keys), key=counts.__getitem__)
        if 2 * counts[i] <= len(keys)
        and not keys.assign(name=table.columns[i].astype(str)).duplicated().any()
    ]
    if naming:
        heading, names = (
            table.names[naming[0]],
            table.columns[naming[0]].astype(str).unique().tolist(),
        )
        other = (
            f"a series for each {heading!r}: {first_few(names)}. To fit one, pass "
            f"where={{{heading!r}: {names[0]!r:.60}}}. If they are runs of one process, pass "
            f"columns={{'run': {heading!r}}}."
        )
    else:
        other = (
            "several series. To fit one, pick its rows with where=. If they are runs of one "
            "process, number them in a column run."
        )
    warn(
        f"{table.origin}: {table.headings[time]!r} repeats a time in {counted(repeats, 'row')}. "
        f"They were read as measurements of one series, but may be {other}",
        AmbiguousFileWarning,
    )
