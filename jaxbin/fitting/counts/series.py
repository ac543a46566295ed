"""From what a user gives as counts to whole numbers of cases."""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbin.core import checks
from jaxbin.core.notices import warn

Series = Float[np.ndarray, "times *groups"]
# (the place of a time, and perhaps of a series) ↦ the start of a sentence about that count
Where = Callable[..., str]

# New cases that never fall for so long are rare even while an epidemic grows.
_LONG_RISE = 10


def as_series(counts: object, times: int) -> tuple[tuple[Hashable, ...] | None, Series]:
    """The labels of the groups, if it has any, and the values. Missing ones are NaN."""
    labels = None
    if isinstance(counts, Mapping | pd.DataFrame):
        labels = tuple(counts.keys())
        columns = [_as_floats(column) for _, column in counts.items()]
        for label, column in zip(labels, columns, strict=True):
            if column.shape != (times,):
                raise ValueError(
                    f"counts[{label!r}] must have shape ({times},) like ts, not {column.shape}."
                )
        if len(set(labels)) < len(labels):
            raise ValueError("counts has more than one column with the same label.")
        values = checks.numpy_for(columns).array(columns).T
    else:
        values = _as_floats(counts)
    if values.ndim not in (1, 2) or len(values) != times or not values.size:
        raise ValueError(
            f"counts must have shape ({times},) or ({times}, groups), to match ts, not "
            f"{values.shape}."
        )
    return labels, values


def new_cases(values: Series, cumulative: bool | None, of_moves: bool, where: Where) -> Series:
    """Checked counts in the order of time. Running totals become their differences."""
    if cumulative is not None and checks.flag("cumulative", cumulative) and not of_moves:
        raise ValueError(
            "cumulative=True is for running totals of a move, and of= is a state. Name the move "
            "that was counted, such as of=('S', 'I')."
        )
    is_concrete = not checks.is_traced(values)
    if is_concrete:
        _require_counts(values, where)
    if cumulative:
        if is_concrete:
            _require_rising(values, where)
        return checks.numpy_for(values).diff(values, axis=0, prepend=0)
    if is_concrete and cumulative is None and looks_cumulative(values, levelled=not of_moves):
        advice = "pass" if of_moves else "name the move that was counted as of=, and pass"
        warn(
            "The counts never fall, so they may be running totals. Those are not independent, and "
            f"would give errors that are far too small. If they are, {advice} cumulative=True. If "
            "not, pass cumulative=False."
        )
    return values


def looks_cumulative(values: Series, levelled: bool) -> bool:
    """Whether each series never falls, and one rises for long and, if asked, has `levelled` off."""
    columns = np.reshape(values, (len(values), -1)).T
    steps = [np.diff(column[~np.isnan(column)]) for column in columns]
    return all((each >= 0).all() for each in steps) and any(
        np.count_nonzero(each) >= _LONG_RISE - 1 and (not levelled or each[-1] < each.max() / 2)
        for each in steps
    )


def _as_floats(given: object) -> np.ndarray:
    if checks.is_traced(given):
        return checks.floats("counts", given)
    try:
        cells = np.asarray(given)
    except ValueError:
        raise ValueError("counts must be a rectangular array of numbers.") from None
    if cells.dtype.kind in "iuf" or not cells.ndim:
        return checks.floats("counts", given)
    cells = np.asarray(given, object)
    cells = np.where(pd.isna(cells), math.nan, cells)
    for place, cell in np.ndenumerate(cells):
        if isinstance(cell, bool) or not isinstance(cell, numbers.Real):
            raise TypeError(f"Row {place[0]} of counts holds {cell!r:.60}, which is not a number.")
    return cells.astype(float)


def _require_counts(values: Series, where: Where) -> None:
    known = np.where(np.isnan(values), 0, values)
    for place in np.argwhere(~checks.in_range(known, 0, math.inf)):
        raise ValueError(
            f"{where(*place)} has the count {values[*place]:g}, but a count is finite and not "
            "negative. Take a correction off the day that it corrects, or leave it out with NaN."
        )
    for place in np.argwhere(known % 1 != 0):
        raise ValueError(
            f"{where(*place)} has the count {values[*place]:.15g}, but a count is a whole number. "
            "Give the cases themselves: not shares, rates or moving averages."
        )
    if np.isnan(values).all():
        raise ValueError("Every count is missing.")


def _require_rising(totals: Series, where: Where) -> None:
    highest = np.fmax.accumulate(totals, axis=0)
    for place in np.argwhere(totals < highest):
        raise ValueError(
            f"{where(*place)} has the total {totals[*place]:,.0f}, which is below the earlier "
            f"{highest[*place]:,.0f}. Correct the totals, or leave out the wrong ones with NaN."
        )
