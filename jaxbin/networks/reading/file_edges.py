"""What the reader of any format finds: the edges, and all else that the file says of them."""

from array import array
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxbin.core.limits import require_memory
from jaxbin.io.columns import Table
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import Edges, matrix_entries
from jaxbin.networks.column_names import roles_by_name

Columns = Mapping[str, np.ndarray]

NODE_TIMES = "Ignored the times of its nodes, which are always there."


class FileEdges(NamedTuple):
    """`data` has a row for each edge, and `roles` says which of its columns the file explains.

    The roles are source, target, direction, weight, layer, start and end. An edge is `mutual` if
    the file says that it has no direction. In a file that `is_table`, columns have positions and
    every cell counts. Elsewhere an edge may lack its weight, which is then 1, or a time, and then
    lasts for ever. A simple graph has only the edges that are `current`, if that is given.
    """

    edges: Edges
    data: Table
    roles: dict[str, int]
    mutual: np.ndarray | bool
    is_table: bool = False
    current: np.ndarray | None = None

    def named(self, labels: Sequence[Hashable]) -> "FileEdges":
        """The same edges, between nodes with these labels."""
        return self._replace(edges=self.edges._replace(labels=labels))

    def further_columns(self, used: Collection[int]) -> list[int]:
        """The columns that hold something, and are neither `used` nor about the ends."""
        used = [*used, *(self.roles.get(role, -1) for role in ("source", "target", "direction"))]
        return [
            i
            for i, cells in enumerate(self.data.columns)
            if i not in used and (cells.dtype != object or any(cells.to_numpy()))
        ]


def data_table(
    text: Text, headings: Sequence[str], columns: Sequence[np.ndarray], lines: np.ndarray
) -> Table:
    """The columns of data, with the line of each row."""
    cells = [pd.Series(column, dtype=column.dtype, copy=False) for column in columns]
    names = list(headings)
    return Table(str(text.path), names, list(names), cells, "line", lines)


def with_data(
    text: Text, edges: Edges, data: Columns, mutual: np.ndarray | bool, lines: np.ndarray | None
) -> FileEdges:
    """Edges whose data have names, which tell their roles. Without `lines`, they go by number."""
    places = np.arange(1, edges.sources.size + 1) if lines is None else lines
    table = data_table(text, list(data), list(data.values()), places)
    table = table._replace(noun="edge") if lines is None else table
    return FileEdges(edges, table, roles_by_name(table, ()), mutual)


def of_matrix(text: Text, matrix: sparse.sparray, is_triangle: bool = False) -> FileEdges:
    """Entry (i, j) leads from i to j, unless the matrix is symmetric, or a triangle of one."""
    entries = matrix_entries(matrix)
    summed = entries.tocsr()
    is_symmetric = (summed != summed.T).nnz == 0
    once = (entries.row <= entries.col) | (not is_symmetric)
    directed = not (is_symmetric or is_triangle)
    edges = Edges(entries.row[once], entries.col[once], range(matrix.shape[0]), directed)
    return with_data(text, edges, {"weight": entries.data[once] * 1}, not directed, None)


class EdgeRows:
    """Edges as a parser finds them, one after another, each with its data as text."""

    def __init__(self, text: Text) -> None:
        self.text = text
        self._ends, self._lines, self._mutual = array("i"), array("q"), array("b")
        self._data: dict[str, tuple[array[int], list[str]]] = {}

    def __len__(self) -> int:
        return len(self._lines)

    def add(
        self, line: int, ends: tuple[int, int], directed: bool, data: Mapping[str, str]
    ) -> None:
        """Join the nodes at two positions."""
        for name, value in data.items():
            if name not in self._data:
                self._data[name] = array("q"), []
            self._data[name][0].append(len(self._lines))
            self._data[name][1].append(value)
        self._ends.extend(ends)
        self._lines.append(line)
        self._mutual.append(not directed)

    def found(self, labels: Sequence[Hashable], directed: bool = False) -> FileEdges:
        """All the edges. With `directed`, that is what each of them is."""
        ends, lines = np.asarray(self._ends, np.int32), np.asarray(self._lines)
        mutual = np.asarray(self._mutual, bool) & (not directed)
        edges = Edges(ends[::2], ends[1::2], labels, directed or not mutual.all())
        data = spread_out(self.text, self._data, len(self))
        return with_data(self.text, edges, data, mutual, lines if lines.all() else None)


def spread_out(
    text: Text, data: Mapping[str, tuple[Sequence[int], Sequence[str]]], count: int
) -> Columns:
    """Columns of `count` cells, from the rows that have each name and their values."""
    require_memory(
        8 * count * len(data), f"Reading {text.path}", "Give its edges fewer attributes."
    )
    columns = {name: np.full(count, "", object) for name in data}
    for name, (rows, values) in data.items():
        columns[name][np.asarray(rows)] = values
    return columns
