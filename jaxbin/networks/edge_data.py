"""The rows of a graph, a matrix or a table, with whatever else is known of each."""

import dataclasses
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import chain, compress
from operator import methodcaller
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

from jaxbin.core import checks
from jaxbin.core.notices import first_few, warn
from jaxbin.networks.adjacency import advice_for, graph_rows, in_order, require_square
from jaxbin.networks.foreign import as_networkx
from jaxbin.networks.frames import (
    cross_table_rows,
    end_columns,
    is_cross_table,
    is_matrix_frame,
    of_one_kind,
    square_frame,
)

_ROLES = ("layer", "start", "end")
_FEWEST_MIRRORED = 6


@dataclasses.dataclass
class EdgeData:
    """Row r leads from the node at `sources[r]` among the `labels` to that at `targets[r]`.

    The other data are `noun`s with these `names`, and `read` gives one. A table has an `index`.
    If it `has_open_times`, a link without a start was always there, and one without an end stays.
    """

    sources: np.ndarray
    targets: np.ndarray
    labels: Sequence[Hashable]
    directed: bool
    names: list[Hashable]
    read: Callable[[Hashable], pd.Series]
    noun: str = "edge attribute"
    index: pd.Index | None = None
    of_nodes: Mapping[Hashable, Mapping[str, object]] = dataclasses.field(default_factory=dict)
    used: dict[Hashable, str] = dataclasses.field(default_factory=dict)
    row_noun: str = "Row"
    has_open_times: bool = False

    @property
    def kept(self) -> np.ndarray:
        """Which rows are no self-loops."""
        return self.sources != self.targets

    def column(self, role: str, name: Hashable) -> pd.Series:
        """The values that a user's argument `role` names."""
        found = _heading(role, name, self.names, self.noun, by_position=self.index is not None)
        if (other := self.used.setdefault(found, role)) != role:
            raise ValueError(f"{role} and {other} both name the {self.noun} {found!r}.")
        return self.read(found)

    def require(self, holds: Any, complaint: Callable[[int], str]) -> None:
        """Refuse the first row that is kept, and of which something does not hold."""
        wrong = np.flatnonzero(~np.asarray(holds) & self.kept)
        if wrong.size:
            row = int(wrong[0])
            ends = " – ".join(repr(self.labels[end[row]]) for end in (self.sources, self.targets))
            name = (
                "The edge" if self.index is None else f"{self.row_noun} {_plain(self.index[row])!r}"
            )
            others = f" So do {wrong.size - 1:,} more." * (wrong.size > 1)
            raise ValueError(f"{name} ({ends}) {complaint(row)}{others}")

    def numbers(self, role: str, values: pd.Series) -> np.ndarray:
        """The values as floats. Text is refused, even if it looks like a number."""
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(object)
        if values.dtype.kind not in "biuf":
            self.require(
                values.isna() | np.array([isinstance(v, numbers.Number) for v in values], bool),
                lambda row: f"has the {role} {values.iloc[row]!r:.60}, which is not a number.",
            )
            values = values.where(self.kept & values.notna(), 0.0).astype(float).mask(values.isna())
        return values.to_numpy(float, na_value=np.nan, copy=True)

    def weights(self, name: Hashable | None) -> np.ndarray:
        """The weight of each row."""
        if is_default := isinstance(name, str) and name == "weight":
            called = [
                n for n in self.names if str(n).strip().lower() == name and n not in self.used
            ]
            name = name if name in called else next(iter(called), None)
        if name is None:
            return np.ones(len(self.sources))
        values = self.column("weight", name)
        if is_default and self.index is None and values.dtype == object:  # as networkx does
            values = pd.Series([1 if value is None else value for value in values])
        weights = self.numbers("weight", values)
        self.require(
            np.isfinite(weights),
            lambda row: (
                f"has the weight {values.iloc[row]}, in the {self.noun} {name!r}. Weights must be "
                "finite, and neither missing nor NaN."
            ),
        )
        return weights

    def layers(self, name: Hashable | None) -> tuple[np.ndarray, tuple[Hashable, ...]]:
        """The position of each row's layer, and the layers."""
        if name is None:
            return np.zeros(len(self.sources), np.uint16), ()
        values = self.column("layer", name)
        self.require(values.notna(), lambda _: f"has no layer in the {self.noun} {name!r}.")
        is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
        positions, layers = _numbered(values, values.cat.categories if is_categorical else ())
        if len(layers) > 2**16:
            raise ValueError(f"{name!r} has {len(layers):,} layers, and the limit is {2**16:,}.")
        return positions.astype(np.uint16), tuple(layers)

    def warn_of_doubts(self, directed_was_given: bool) -> None:
        """Warn of data that look as if they were meant to be read in another way."""
        roles = set(self.used.values())
        for name in self.names:
            if name in _ROLES and name not in self.used and name not in roles:
                warn(f"The {self.noun} {name!r} is not used. To use it, pass {name}={name!r}.")
        could_be_directed = self.index is not None and not directed_was_given
        if could_be_directed and not roles & {"start", "layer"} and self._is_mirrored():
            warn(
                "The table lists every link in both directions. Rows add up, so each link counts "
                "twice. Pass directed=True to count it once, or directed=False if that is meant."
            )

    def _is_mirrored(self) -> bool:
        sources, targets = (end[self.kept].astype(np.int64) for end in (self.sources, self.targets))
        if len(sources) < _FEWEST_MIRRORED or sources.sum() != targets.sum():
            return False
        return np.array_equal(np.sort(sources << 32 | targets), np.sort(targets << 32 | sources))


def edge_data(
    data: Any,
    columns: tuple[Hashable, Hashable] | None,
    directed: bool | None,
    nodes: Iterable[Hashable] | None,
) -> EdgeData:
    """The rows of anything that `Links` takes."""
    directed = None if directed is None else checks.flag("directed", directed)
    listed = None if nodes is None else _listed(nodes)
    if isinstance(data, EdgeData):
        edges = _renamed(data, data.labels)
    elif isinstance(data, pd.DataFrame) and columns is None and is_cross_table(data):
        table, labels = cross_table_rows(data)
        edges = _of_table(table, ("source", "target"), bool(directed))
        edges = _renamed(edges, edges.labels, labels)
    elif isinstance(data, pd.DataFrame) and (columns is not None or not is_matrix_frame(data)):
        edges = _of_table(data, columns, bool(directed))
    elif columns is not None:
        raise ValueError(f"columns applies to a DataFrame, not to a {type(data).__name__}.")
    elif isinstance(data, pd.DataFrame):
        data = square_frame(data)
        edges = _of_matrix(sparse.coo_array(data.to_numpy(float)), directed)
        edges = _renamed(edges, data.columns.tolist())
    elif sparse.issparse(data):
        edges = _of_matrix(data, directed)
        if listed is not None and len(listed) == len(edges.labels):
            edges, listed = _renamed(edges, listed), None
    elif isinstance(graph := as_networkx(data), nx.Graph):
        edges = _of_graph(graph, directed)
    else:
        raise TypeError(
            "Links needs a graph of networkx, igraph or graph-tool, a DataFrame or a scipy sparse "
            f"matrix, not {type(data).__name__}.{advice_for(data)}"
        )
    if listed is not None:
        if missing := list(set(edges.labels).difference(listed)):
            raise ValueError(
                f"nodes must list every node, but lacks {first_few(in_order(missing))}."
            )
        edges = _renamed(edges, edges.labels, listed)
    if not edges.labels:
        raise ValueError("Links needs some nodes, and the data have none. Pass nodes=.")
    return edges


def _of_table(
    table: pd.DataFrame, columns: tuple[Hashable, Hashable] | None, directed: bool
) -> EdgeData:
    names = table.columns.tolist()
    if columns is None:
        columns = tuple(names[end] for end in end_columns(table, "Name them with columns=."))
    if not isinstance(columns, tuple | list) or len(columns) != 2:
        raise ValueError(f"columns must name two columns, source and target, not {columns!r:.80}.")
    first, second = (_heading("columns", name, names, "column", True) for name in columns)
    if first == second:
        raise ValueError(f"columns must name two columns, and names {first!r} twice.")
    ends = [table[first], table[second]]
    for row in table.index[ends[0].isna() | ends[1].isna()][:1]:
        raise ValueError(f"Row {_plain(row)!r} of the DataFrame lacks a node: a link needs two.")
    positions, labels = _numbered(of_one_kind(*ends))
    return EdgeData(
        sources=positions[: len(table)],
        targets=positions[len(table) :],
        labels=labels,
        directed=directed,
        names=names,
        read=table.__getitem__,
        noun="column",
        index=table.index,
        used={first: "columns", second: "columns"},
    )


def _of_matrix(matrix: Any, directed: bool | None) -> EdgeData:
    require_square(matrix)
    summed = sparse.csr_array(sparse.coo_array(matrix).astype(float))
    summed.eliminate_zeros()
    symmetric, entries = (summed != summed.T).nnz == 0, summed.tocoo()
    directed = not symmetric if directed is None else directed
    once = (entries.row <= entries.col) | (directed or not symmetric)
    rows, columns = (end[once].astype(np.int32) for end in (entries.row, entries.col))
    weights = pd.Series(entries.data[once], copy=False)
    return EdgeData(rows, columns, range(matrix.shape[0]), directed, ["weight"], lambda _: weights)


def _of_graph(graph: nx.Graph, directed: bool | None) -> EdgeData:
    if directed not in (None, graph.is_directed()):
        other = "to_directed" if directed else "to_undirected"
        raise ValueError(
            f"directed={directed} contradicts the graph. Leave it out, or pass graph.{other}()."
        )
    edges, data, once = graph_rows(graph)
    rows = list(compress(data, once.tobytes()))

    def read(name: Hashable) -> pd.Series:
        values = list(map(methodcaller("get", name), rows))
        return pd.Series(values, dtype=object if None in values else None)

    return EdgeData(
        edges.sources,
        edges.targets,
        labels=list(map(_plain, edges.labels)),
        directed=edges.directed,
        names=list(dict.fromkeys(chain.from_iterable(rows))),
        read=read,
        of_nodes={node: dict(known) for node, known in graph.nodes(data=True) if known},
    )


def _heading(
    role: str, name: Hashable, names: list[Hashable], noun: str, by_position: bool
) -> Hashable:
    is_whole = isinstance(name, numbers.Integral) and not isinstance(name, bool)
    if not isinstance(name, Hashable) or isinstance(name, bool):
        raise TypeError(f"{role} must be the name of a {noun}, not {name!r:.60}.")
    if name not in names and by_position and is_whole and 0 <= name < len(names):  # type: ignore[operator]
        name = names[name]  # type: ignore[call-overload]
    if name not in names:
        there = f"They are {first_few(names)}." if names else "The edges have none."
        raise ValueError(
            f"{role} names {name!r}, which is no {noun}.{checks.suggestion(name, names)} {there}"
        )
    if names.count(name) > 1:
        raise ValueError(f"{role} names {name!r}, and several columns have that heading.")
    return name


def _numbered(values: pd.Series, others: Iterable[Hashable] = ()) -> tuple[np.ndarray, list]:
    """The position of each value among the sorted labels, and those labels."""
    codes, distinct = pd.factorize(values)
    if distinct.dtype.kind in "iu" and not len(others := list(others)):
        labels, ranks = np.unique(np.asarray(distinct), return_inverse=True)
        return ranks.astype(np.int32)[codes], labels.tolist()
    met = list(map(_plain, distinct.tolist()))
    ordered = in_order(dict.fromkeys([*met, *others]))
    return _places(met, ordered)[codes], ordered


def _renamed(
    edges: EdgeData, names: Sequence[Hashable], among: Sequence[Hashable] | None = None
) -> EdgeData:
    """The rows with these names for their nodes, numbered `among` these or other labels."""
    labels = in_order(names if among is None else among)
    if labels == names:
        return dataclasses.replace(edges, labels=labels)
    places = _places(names, labels)
    return dataclasses.replace(
        edges, sources=places[edges.sources], targets=places[edges.targets], labels=labels
    )


def _places(some: Sequence[Hashable], labels: Sequence[Hashable]) -> np.ndarray:
    positions = {label: position for position, label in enumerate(labels)}
    return np.fromiter(map(positions.__getitem__, some), np.int32, len(some))


def _listed(nodes: Iterable[Hashable]) -> list[Hashable]:
    if isinstance(nodes, str | bytes | pd.DataFrame) or not isinstance(nodes, Iterable):
        raise TypeError(f"nodes must be a list of labels, such as range(100), not {nodes!r:.80}.")
    listed = pd.Series(list(map(_plain, nodes)), dtype=object)
    if listed.isna().any():
        raise ValueError("nodes has a label that is missing or NaN.")
    for label in listed[listed.duplicated()].iloc[:1]:
        raise ValueError(f"nodes lists {label!r} more than once.")
    return listed.tolist()


def _plain(label: Any) -> Hashable:
    return label.item() if isinstance(label, np.number | np.str_) else label
