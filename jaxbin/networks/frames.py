"""What a DataFrame is: a table of edges, an adjacency matrix, or a table of counts."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxbin.core.notices import AmbiguousFileWarning, first_few, warn
from jaxbin.networks.column_names import declared_ends, named_ends
from jaxbin.networks.ends import ROWS_COMPARED, Pair, described, doubt_of_fractions, readings


def is_matrix_frame(frame: pd.DataFrame) -> bool:
    """Whether its rows are labelled as its columns are. `read_csv` leaves only the latter text."""
    is_square = 2 < len(frame) == len(frame.columns)
    return is_square and set(map(str, frame.index)) == set(map(str, frame.columns))


def square_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """An adjacency matrix with the same labels, in the same order, on both sides."""
    labels = {str(label): label for label in frame.index}
    frame = frame.set_axis([labels[str(label)] for label in frame.columns], axis=1)
    return frame.loc[frame.columns]


def is_cross_table(frame: pd.DataFrame) -> bool:
    """Whether its rows and columns are nodes, though not the same, as from `pandas.crosstab`."""
    if is_matrix_frame(frame) or not all(kind.kind in "biuf" for kind in frame.dtypes):
        return False
    names = list(map(str, frame.columns))
    if frame.index.name is not None and frame.columns.name is not None:
        return not named_ends(names)
    has_names = pd.api.types.is_string_dtype(frame.index) and frame.index.is_unique
    if not has_names or declared_ends(names):
        return False
    return bool(frame.isin([0, 1]).all(axis=None))


def cross_table_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Hashable]]:
    """A row for each entry that is neither 0 nor missing, and all the nodes."""
    if shared := frame.index.intersection(frame.columns).tolist():
        warn(
            f"The DataFrame has {first_few(shared)} among both its rows and its columns, and each "
            "was read as one node. If those are two kinds of node, rename one kind, as with "
            "frame.add_prefix('club '). If not, pass a row for each edge.",
            AmbiguousFileWarning,
        )
    entries = frame.to_numpy(float, na_value=0.0)
    rows, columns = entries.nonzero()
    table = {"source": frame.index[rows], "target": frame.columns[columns]}
    labels = list(dict.fromkeys([*frame.index, *frame.columns]))
    return pd.DataFrame(table | {"weight": entries[rows, columns]}), labels


def end_columns(frame: pd.DataFrame, advice: str) -> Pair:
    """The positions of the two columns that hold the nodes. A second reading is an error."""
    names = list(map(str, frame.columns))
    if ends := declared_ends(names):
        return ends
    ends, others = (0, 1) if len(names) == 2 else None, list[Pair]()
    if ends is None and len(frame):
        ends, others = readings(names, [_comparable(column) for _, column in frame.items()])
    if ends is None or others:
        pairs = [ends, *others] if ends else others
        maybe = f" It may hold {', or '.join(described(pair, names) for pair in pairs)}."
        raise ValueError(
            f"The DataFrame has the columns {names!r:.200}, and no two are named as source and "
            f"target are.{maybe * bool(pairs)} {advice}"
        )
    if doubt := doubt_of_fractions(*(_comparable(frame.iloc[:ROWS_COMPARED, i]) for i in ends)):
        warn(
            f"{doubt} If they are nodes, name the columns source and target.", AmbiguousFileWarning
        )
    return ends


def of_one_kind(sources: pd.Series, targets: pd.Series) -> pd.Series:
    """Both ends in one column. They are all text if `read_csv` has left a label as 2 and as "2"."""
    if sources.dtype != targets.dtype:  # or large whole numbers would be rounded
        sources, targets = sources.astype(object), targets.astype(object)
    both = pd.concat([sources, targets], ignore_index=True)
    labels = both.unique() if both.dtype == object else []
    texts = {label for label in labels if isinstance(label, str)}
    if twice := [n for n in labels if isinstance(n, int | np.integer) and str(n) in texts]:
        warn(
            f"The DataFrame has both the number {twice[0]} and the text '{twice[0]}' as nodes. All "
            "labels were read as text, so these are one node. If they are two, rename one.",
            AmbiguousFileWarning,
        )
        return both.map(str)
    return both


def _comparable(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy()
    return column.astype(str).fillna("").to_numpy(object)
