"""A table of observations: which column is what, and the unit of the values."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbin.core import checks
from jaxbin.core.notices import AmbiguousFileWarning, warn
from jaxbin.fitting.by_group import positions
from jaxbin.fitting.sources import ERROR_SPELLINGS
from jaxbin.fitting.times import CALENDAR, TIME, times_of
from jaxbin.io.selection import note_repeats, rows_where, rows_with_values
from jaxbin.io.table import open_table, read_table
from jaxbin.io.weeks import FIRST_DAY
from jaxbin.networks.groups import Groups

_SPELLINGS = {"density": ("rho", "prevalence", "infected"), "infected": ("prevalence", "density")}
_UNITS = ("share", "percent", "count")


class TableOptions(NamedTuple):
    """What a user said of a table. `fit` explains each."""

    columns: Mapping[str, str] | Sequence[str] | None = None
    unit: str | None = None
    dayfirst: bool | None = None
    sheet: str | None = None
    where: Mapping[str, object] | None = None
    skip_missing: bool | None = None
    weeks: str | None = None


def observations_in(
    source: Any,
    quantity: str,
    scalars: list[str],
    options: TableOptions,
    size: int | None,
    groups: Groups | None,
) -> pd.DataFrame:
    """Shares of `quantity` with any errors, and either the times `ts` or some of the `scalars`."""
    error = f"{quantity}_error"
    chosen = _chosen(options.columns, quantity, scalars)
    dayfirst = (
        options.dayfirst if options.dayfirst is None else checks.flag("dayfirst", options.dayfirst)
    )
    weeks = options.weeks and checks.choice("weeks", options.weeks, FIRST_DAY)
    required = {quantity: _SPELLINGS.get(quantity, ())}
    optional = {"ts": TIME, error: ERROR_SPELLINGS, **dict.fromkeys(scalars, ())}
    sought = required | optional | {"ts": (*TIME, *CALENDAR)}
    sought |= {name: (heading,) for name, heading in chosen.items()}
    table = open_table(source, required, sought, ["ts", quantity, error], options.sheet)
    table = rows_where(table, options.where).renamed(chosen)
    values = [
        table.find(name, aliases) for name, aliases in (required | optional).items() if name != "ts"
    ]
    table = rows_with_values(table, [i for i in values if i is not None], options.skip_missing)
    is_stationary = any(table.find(name, ()) is not None for name in scalars)
    times = None if is_stationary else times_of(table, "ts" in chosen, dayfirst, weeks)
    if times:
        table = table.renamed({"ts": times[0]}).with_column(times[0], times[1])
    if table.find(quantity, required[quantity]) is None:
        table = table._replace(advice=f" To name yours, pass columns={{{quantity!r}: ...}}.")
    found = read_table(table, required, optional)
    if "ts" not in found and not is_stationary:
        raise ValueError(
            f"The table needs a column of times (ts, {', '.join(TIME)}, date, week), or of the "
            f"parameter that was varied ({', '.join(scalars)}). Its columns are "
            f"{table.headings!r:.300}. To name yours, pass columns={{'time': ...}}."
        )
    if "ts" in found and (varied := [name for name in scalars if name in found]):
        raise ValueError(
            f"The table has both times and the parameter {varied[0]}. A time series "
            "is for one model: keep its rows, and drop that column."
        )
    if times:
        series = [table.find(name, ()) for name in ("run", "group")[: 1 + bool(groups)]]
        note_repeats(table, times[0], [i for i in series if i is not None])
    return _as_shares(found, quantity, options.unit, size, groups)


def _chosen(columns: Any, quantity: str, scalars: list[str]) -> dict[str, str]:
    """The user's heading for each of our names."""
    ours = {"time": "ts", "ts": "ts", "value": quantity, quantity: quantity}
    ours |= {"error": f"{quantity}_error"} | {name: name for name in ("run", "group", *scalars)}
    if isinstance(columns, tuple | list) and len(columns) in (2, 3):
        columns = dict(zip(("time", "value", "error"), columns, strict=False))
    if not isinstance(columns, Mapping | None):
        raise TypeError(
            "columns must name the table's columns for (time, value) or (time, value, error), or "
            f"be a dict such as {{'time': 'Datum', 'value': 'Anteil'}}, not {columns!r:.80}."
        )
    given = (columns or {}).items()
    return {ours[checks.choice("key of columns", key, ours)]: str(text) for key, text in given}


def _as_shares(
    table: pd.DataFrame, quantity: str, unit: str | None, size: int | None, groups: Groups | None
) -> pd.DataFrame:
    """The values in [0, 1]. Errors that name no unit have that of the values."""
    error, divided = f"{quantity}_error", table.attrs["divided"]
    values, divisor = table[quantity].to_numpy(), divided.get(quantity)
    if unit is not None:
        checks.choice("unit", unit, _UNITS)
        if divisor is not None and (unit, divisor) != ("percent", 100):
            raise ValueError(f"unit is {unit!r}, but the table says parts of {divisor:,.0f}.")
    if divisor is None:
        unit = unit or _unit_of(table.attrs["headings"][quantity], values, size)
        divisor = _divisor(table, values, unit, size, groups)
        table[quantity] = values / divisor
    if error in table and error not in divided:
        table[error] /= divisor
    elif error in table and np.any(divisor != divided[error]):
        raise ValueError(
            "The errors are in another unit than the values, so they may be relative to those or "
            "to all nodes. Give both in one unit."
        )
    return table


def _unit_of(heading: str, values: np.ndarray, size: int | None) -> str:
    if (most := values.max()) <= 1.5:
        if most > 1 + 1e-9:
            warn(
                f"{heading!r} reaches {most:g}, which no share does. It was read as shares with "
                "noise (unit='share'), but may be percentages (unit='percent'), or a rate that "
                "needs scaling. Pass the option that is right.",
                AmbiguousFileWarning,
            )
        return "share"
    if size is not None and (most > 100 or (values % 1 == 0).all()):
        return "count"
    raise ValueError(
        f"{heading!r} must be a share in [0, 1], but it holds {most:g}. For counts pass size= and "
        "unit='count', and for percentages unit='percent'."
    )


def _divisor(
    table: pd.DataFrame, values: np.ndarray, unit: str, size: int | None, groups: Groups | None
) -> Any:
    if unit != "count":
        return 100.0 if unit == "percent" else 1.0
    if size is None:
        raise ValueError("Counts need size=, the number of nodes that they were counted among.")
    nodes: Any = size
    if groups and "group" in table:
        nodes = size * (groups.sizes / groups.sizes.sum())[positions(table["group"], groups)]
    if (values > nodes).any():
        raise ValueError(
            f"The table counts {values[values > nodes][0]:,.0f}, which is more nodes than "
            f"size={size:,} allows."
        )
    return nodes
