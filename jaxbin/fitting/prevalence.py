"""A table is fitted as the nodes now in a state. Most tables of cases hold something else."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping

import pandas as pd

from jaxbin.core.notices import AmbiguousFileWarning, warn
from jaxbin.core.types import FilePath
from jaxbin.fitting.counts.headings import meaning_of
from jaxbin.fitting.counts.series import looks_cumulative
from jaxbin.fitting.data import Data
from jaxbin.fitting.tables import TableOptions
from jaxbin.fitting.times import CALENDAR, TIME
from jaxbin.io.table import open_table
from jaxbin.models._multistate import MultiStateModel, scheme_of
from jaxbin.models._parameters import Parametrised

_PREVALENCE = ("density", "rho", "prevalence", "infected")
_AS_COUNTS = (
    "To fit reported cases, read the table with jaxbin.read_counts(table, of=('S', 'I'), "
    "population=...), or give the command --counts S,I --population N."
)


def as_prevalence(
    read: Callable[[], Data], source: object, model: Parametrised, name: str, options: TableOptions
) -> Data:
    """What `read` makes of the `source`, with a word if that is a table that seems to hold cases.

    `name` is that of the quantity.
    """
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        return read()
    heading, is_used = _heading(source, name, options)
    meaning = meaning_of(heading)
    found = meaning and f"The column {heading!r:.60} looks like {meaning}"
    try:
        data = read()
    except ValueError as error:
        if is_used or not found:
            raise
        raise ValueError(f"{error} {found}, not prevalence. {_AS_COUNTS}") from None
    if not (found and is_used):
        is_total = _is_one_series(data) and looks_cumulative(data.values.T, levelled=True)
        is_odd = is_total and _is_passed_through(model, name)
        found = "The values level off and never fall, like cumulative cases" if is_odd else None
    if found:
        warn(
            f"{found}, but the fit takes them as those now in the observed state. {_AS_COUNTS} If "
            f"they are those now in the state, pass quantity={name!r}.",
            AmbiguousFileWarning,
        )
    return data


def _is_one_series(data: Data) -> bool:
    return data.ts is not None and data.picks is None


def _is_passed_through(model: Parametrised, quantity: str) -> bool:
    """Whether nodes move on from the observed state to a later one, so that its share must fall."""
    if not isinstance(model, MultiStateModel):
        return quantity == "infected"
    scheme = scheme_of(model)
    return any(old < new and scheme.weights[old] > scheme.weights[new] for old, new in scheme.moves)


def _heading(
    source: FilePath | pd.DataFrame, quantity: str, options: TableOptions
) -> tuple[str, bool]:
    """That of a column, and whether it will be used. If none will, one that looks like cases."""
    columns = options.columns
    if isinstance(columns, tuple | list) and len(columns) > 1:
        return str(columns[1]), True
    if isinstance(columns, Mapping) and (named := columns.get("value", columns.get(quantity))):
        return str(named), True
    # A pipe can be read only once. What is wrong with a table is for its reader to say.
    if isinstance(source, pd.DataFrame) or os.path.isfile(source):
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            required = {quantity: _PREVALENCE}
            wanted = required | {"ts": (*TIME, *CALENDAR)}
            table = open_table(source, required, wanted, ["ts", quantity], options.sheet)
            if (column := table.find(quantity, _PREVALENCE)) is not None:
                return table.headings[column], True
            return next(filter(meaning_of, table.headings), ""), False
    return "", False
