"""The one rule for which two columns hold the nodes, in files and DataFrames alike.

A header that names them decides. Otherwise they are the two whose sets of labels overlap most.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from jaxbin.io.columns import MISSING
from jaxbin.networks.column_names import is_role_name

Pair = tuple[int, int]

_MOST_COLUMNS, _MOST_READINGS, ROWS_COMPARED = 16, 5, 10_000
# An overlap is the shared labels over all labels. Numbers overlap by chance, and words hardly do.
_GOOD_FOR_NUMBERS, _GOOD_FOR_WORDS, _HIGH, _NEARLY_ALL = 1 / 4, 1 / 50, 2 / 3, 0.9


def readings(
    names: Sequence[str], columns: Sequence[np.ndarray], taken: Sequence[int] = ()
) -> tuple[Pair | None, list[Pair]]:
    """The pair of columns to go on with, if any, and the other pairs to ask about."""
    has_row_numbers = list(names[:1]) == [""] and len(columns) > 2  # as pandas and R write
    taken = [*taken, *(i for i, name in enumerate(names) if is_role_name(name))]
    free = [i for i in range(has_row_numbers, len(columns)) if i not in taken][:_MOST_COLUMNS]
    if len(free) < 3:
        return next(combinations(free, 2), None), []
    labels, first = {i: _labels(columns[i]) for i in free}, (free[0], free[1])
    pairs = sorted({first, *combinations([i for i in free if len(labels[i])], 2)})
    overlap = {(i, j): _overlap(labels[i], labels[j], columns[i], columns[j]) for i, j in pairs}
    words = [pair for pair in pairs if all(labels[i].dtype == object for i in pair)]
    good = [
        p for p in pairs if overlap[p] >= (_GOOD_FOR_WORDS if p in words else _GOOD_FOR_NUMBERS)
    ]
    has_rival = any(overlap[p] >= _NEARLY_ALL * overlap[first] for p in pairs if p != first)
    if pairs == [first] or (first in good and not has_rival):
        return first, []
    best, *_ = ranked = sorted(pairs, key=lambda pair: (-overlap[pair], pair[1] - pair[0]))
    # Later columns may overlap as a start and an end do, and a sorted one is most likely a time.
    bar = _HIGH if best == (free[1], free[2]) else np.inf if first in good else _NEARLY_ALL
    is_beaten = overlap[best] >= bar and not pd.Index(columns[best[1]]).is_monotonic_increasing
    chosen = None if best != first and is_beaten else first
    chosen = good[0] if good and good[0] != first and good[0] in words else chosen
    return chosen, [p for p in dict.fromkeys([*ranked[:_MOST_READINGS], first]) if p != chosen]


def _labels(column: np.ndarray) -> pd.Index:
    """The distinct values, with numbers as such. Fractions are no labels, nor is a constant."""
    labels = pd.Index(pd.unique(column), dtype=column.dtype)
    if column.dtype == object:
        numbers = pd.to_numeric(labels := labels[~labels.isin(MISSING)], errors="coerce")
        labels = (labels.where(numbers.isna(), numbers) if numbers.hasnans else numbers).unique()
    has_fractions = labels.dtype.kind == "f" and (labels.to_numpy().round() != labels).any()
    return labels[:0] if has_fractions or (len(labels) == 1 and len(column) > 2) else labels


def _overlap(one: pd.Index, other: pd.Index, first: np.ndarray, second: np.ndarray) -> float:
    """It is next to 0 for columns that are often equal, as the classes of two pupils are."""
    step = len(first) // ROWS_COMPARED + 1
    are_alike = np.mean(first[::step].astype(object) == second[::step]) > 1 / 4
    shared = int((one.isin(other) if len(one) > len(other) else other.isin(one)).sum())
    return shared / max(len(one) + len(other) - shared, 1) * (1e-9 if are_alike else 1)


def doubt_of_fractions(first: np.ndarray, second: np.ndarray) -> str:
    """Fractions at one end of the links, and never at the other, are measurements."""
    ends = [
        pd.to_numeric(pd.unique(end[:ROWS_COMPARED]), errors="coerce") for end in (first, second)
    ]
    for one, other in (ends, ends[::-1]):
        fractions = one[one.round() != one]
        if len(fractions) and np.isfinite(one).all() and not np.isin(fractions, other).any():
            return f"Fractions such as {fractions[0]} were read as nodes, but may be measurements."
    return ""


def described(pair: Pair, names: Sequence[str]) -> str:
    """A reading in the user's own headings, and the option that picks it."""
    one, other = (f"{names[i]!r:.40}" if any(names[i : i + 1]) else f"column {i}" for i in pair)
    return f"links between {one} and {other} (columns={pair})"
