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

_MOST_COLUMNS, _MOST_READINGS, _ROWS_COMPARED = 16, 5, 10_000
# Shared labels over all labels. Numbers overlap by chance, and words hardly do.
_WELL, _VERY_WELL, _WELL_FOR_WORDS, _NEARLY = 1 / 4, 1 / 2, 1 / 50, 0.9


def readings(
    names: Sequence[str], columns: Sequence[np.ndarray], taken: Sequence[int] = ()
) -> list[Pair]:
    """The pairs of columns that may hold the nodes, the likeliest first. Several are a question."""
    # pandas and R write row numbers first, under no name.
    places = range(list(names[:1]) == [""] and len(columns) > 2, len(columns))
    taken = [*taken, *(i for i, name in enumerate(names) if is_role_name(name))]
    free = [i for i in places if i not in taken][:_MOST_COLUMNS]
    if len(free) < 3:
        return list(combinations(free, 2))
    labels, usual = {i: _labels(columns[i]) for i in free}, (free[0], free[1])
    pairs = {usual, *combinations([i for i in free if len(labels[i]) > (len(columns[i]) > 2)], 2)}
    overlap = {(i, j): _overlap(labels[i], labels[j], columns[i], columns[j]) for i, j in pairs}
    best, *rest = ranked = sorted(pairs, key=lambda p: (-overlap[p], p[1] - p[0], p))

    def reaches(pair: Pair, least: float) -> bool:
        are_words = all(labels[i].dtype == object for i in pair)
        return overlap[pair] >= (_WELL_FOR_WORDS if are_words else least)

    is_good = reaches(usual, _WELL)
    if not rest or (best == usual and is_good and overlap[rest[0]] < _NEARLY * overlap[best]):
        return [usual]
    # A good first pair yields only to the next, as when a time comes first.
    yields = reaches(best, _VERY_WELL) and (not is_good or best == (free[1], free[2]))
    return list(dict.fromkeys([best if yields else usual, *ranked[:_MOST_READINGS], usual]))


def _labels(column: np.ndarray) -> pd.Index:
    """The distinct values, with numbers as such. Fractions are no labels."""
    labels = pd.Index(pd.unique(column), dtype=column.dtype)
    if column.dtype == object:
        labels = labels[~labels.isin(MISSING)]
        numbers = pd.to_numeric(labels, errors="coerce")
        labels = (labels.where(numbers.isna(), numbers) if numbers.hasnans else numbers).unique()
    return (
        labels[:0]
        if labels.dtype.kind == "f" and (labels.to_numpy().round() != labels).any()
        else labels
    )


def _overlap(one: pd.Index, other: pd.Index, first: np.ndarray, second: np.ndarray) -> float:
    """It is next to 0 for columns that are often equal, as the classes of two pupils are."""
    step = len(first) // _ROWS_COMPARED + 1
    are_alike = np.mean(first[::step].astype(object) == second[::step]) > 1 / 4
    shared = int((one.isin(other) if len(one) > len(other) else other.isin(one)).sum())
    return shared / max(len(one) + len(other) - shared, 1) * (1e-9 if are_alike else 1)


def described(pair: Pair, names: Sequence[str]) -> str:
    """A reading in the user's own headings, and the option that picks it."""
    one, other = (f"{names[i]!r:.40}" if any(names[i : i + 1]) else f"column {i}" for i in pair)
    return f"links between {one} and {other} (columns={pair})"
