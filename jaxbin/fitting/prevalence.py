"""A table is fitted as the nodes now in a state. Most tables of cases hold something else."""

import contextlib
import os
from collections.abc import Mapping

import pandas as pd

from jaxbin.core.notices import AmbiguousFileWarning, warn
from jaxbin.fitting.counts.headings import meaning_of
from jaxbin.fitting.counts.series import looks_cumulative
from jaxbin.fitting.data import Data
from jaxbin.fitting.tables import TableOptions
from jaxbin.fitting.theory import AnyTheory
from jaxbin.fitting.times import CALENDAR, TIME
from jaxbin.models._multistate import MultiStateModel, scheme_of
from jaxbin.networks.reading.table import open_table

_PREVALENCE = ("density", "rho", "prevalence", "infected")
_AS_COUNTS = (
    "To fit reported cases, read the table with jaxbin.read_counts(table, of=('S', 'I'), "
    "population=...), or give the command --counts S,I --population N."
)


def check_heading(source: object, quantity: str, options: TableOptions) -> bool:
    """Warn if the column to be fitted is headed like cases, and say whether it is.

    If the table has only such a column, and the user has not named it, that is an error.
    """
    heading, is_used = _heading(source, quantity, options)
    if heading is None or not (meaning := meaning_of(heading)):
        return False
    found = f"The column {heading!r:.60} looks like {meaning}"
    if not is_used:
        raise ValueError(
            f"{found}, and the table has none for those now in the state, such as 'prevalence'. "
            f"{_AS_COUNTS} If it does hold those, pass columns={{'value': {heading!r:.60}}} and "
            f"quantity={quantity!r}."
        )
    _warn(found, quantity)
    return True


def check_values(source: object, data: Data, theory: AnyTheory, quantity: str) -> None:
    """Warn of a series that rises to a plateau, where the model's state is one to pass through."""
    if _is_table(source) and data.ts is not None and data.picks is None:
        model = theory.model
        is_passed = quantity == "infected"
        if isinstance(model, MultiStateModel) and len(model.states) > 2:
            scheme = scheme_of(model)
            is_passed = any(
                scheme.weights[old] > scheme.weights[new] and new > old for old, new in scheme.moves
            )
        if is_passed and looks_cumulative(data.values.T, levelled=True):
            _warn("The table's values level off and never fall, like cumulative cases", quantity)


def _warn(found: str, quantity: str) -> None:
    warn(
        f"{found}, but the fit takes the values as those now in the observed state. {_AS_COUNTS} "
        f"If they are those now in the state, pass quantity={quantity!r}.",
        AmbiguousFileWarning,
    )


def _is_table(source: object) -> bool:
    return isinstance(source, str | os.PathLike | pd.DataFrame)


def _heading(source: object, quantity: str, options: TableOptions) -> tuple[str | None, bool]:
    """That of the column which will be used or, if there is none, of one that looks like cases."""
    columns = options.columns
    if isinstance(columns, tuple | list) and len(columns) > 1:
        return str(columns[1]), True
    if isinstance(columns, Mapping) and (named := columns.get("value", columns.get(quantity))):
        return str(named), True
    if _is_table(source):
        with contextlib.suppress(ValueError):  # the reader says what is wrong with the table
            required = {quantity: _PREVALENCE}
            wanted = required | {"ts": (*TIME, *CALENDAR)}
            table = open_table(source, required, wanted, ["ts", quantity], options.sheet)
            if (column := table.find(quantity, _PREVALENCE)) is not None:
                return table.headings[column], True
            return next(filter(meaning_of, table.headings), None), False
    return None, False
