"""A network whose links have weights, directions, layers and times."""

from __future__ import annotations

import copy
import dataclasses
import datetime
import functools
import hashlib
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbin.core.notices import counted
from jaxbin.networks.types import Graph

if TYPE_CHECKING:
    import pandas as pd

    from jaxbin.networks.adjacency import Adjacency

Length = float | str | datetime.timedelta | np.timedelta64
Moment = float | str | datetime.date | np.datetime64


@dataclasses.dataclass(frozen=True)
class LinkRows:
    """Row r leads from `sources[r]` to `targets[r]`. Nodes and layers are given by position.

    `starts` and `ends` are in the model's time, and empty if the links never change.
    """

    sources: Int[np.ndarray, " rows"]
    targets: Int[np.ndarray, " rows"]
    weights: Float[np.ndarray, " rows"]
    layers: Int[np.ndarray, " rows"]
    starts: Float[np.ndarray, " rows"] = dataclasses.field(default_factory=lambda: np.empty(0))
    ends: Float[np.ndarray, " rows"] = dataclasses.field(default_factory=lambda: np.empty(0))

    def __getitem__(self, chosen: np.ndarray) -> LinkRows:
        return LinkRows(*(c[chosen] if c.size else c for c in vars(self).values()))

    def __len__(self) -> int:
        return len(self.sources)


class Arcs(NamedTuple):
    """What nodes read: `targets[a]` has the weight `weights[a]` from `sources[a]`."""

    sources: Int[np.ndarray, " arcs"]
    targets: Int[np.ndarray, " arcs"]
    weights: Float[np.ndarray, " arcs"]
    layers: Int[np.ndarray, " arcs"]


@jax.tree_util.register_static
class Links:
    """A network with its weights, directions, layers and times. It goes wherever a graph does.

    A node reads the links that point to it and are present now. In a model's rates, `k` is the sum
    of their weights, and `q` is the part of it that comes from the state. `q["I", "home"]` is the
    part in one layer. Repeated rows add up, and self-loops are dropped.

    Args:
        data: A graph of networkx, igraph or graph-tool; a sparse matrix, whose entry (i, j) leads
            from i to j; or a DataFrame with a row for each link or contact.
        columns: The two columns of a DataFrame that hold the source and the target. Columns are
            given by heading or by position. By default, those with names such as source and target.
        weight: The edge attribute or column of the weights, which may be negative. By default it is
            the one called weight, if there is one. With None, every row has the weight 1.
        layer: The attribute or column that names each link's layer.
        start: The attribute or column with the time at which each contact begins.
        end: The one with the time at which it ends. A contact is present from its start until just
            before its end. A link that is always there lasts from `-inf` to `inf`.
        duration: In place of `end`, one length for all contacts, in the data's own unit.
        period: The time after which the contacts repeat, in the data's own unit. Without it there
            are no contacts after the last.
        origin: The data's time at which the dynamics start, or "first" for the first contact. By
            default it is 0; or, for dates, the first.
        unit: How much of the data's time is one unit of the model's. Dates count in days. With
            dates, `duration`, `period` and `unit` may also be timedeltas, or texts such as "20s".
        directed: Whether a row of a DataFrame acts on its target alone. By default it acts on both
            ends. A graph says so itself, and a matrix is directed unless it is symmetric.
        nodes: All the nodes, with those that have no link. For a matrix, the name of each row.

    Example:
        Ada is with Bo all day, and Bo meets Cy at school:

        >>> import jaxbin as jb
        >>> import pandas as pd
        >>> rows = [("Ada", "Bo", "home", 0, 24), ("Bo", "Cy", "school", 9, 15)]
        >>> table = pd.DataFrame(rows, columns=["i", "j", "place", "from_hour", "to_hour"])
        >>> links = jb.Links(
        ...     table, columns=("i", "j"), layer="place", start="from_hour", end="to_hour",
        ...     period=24, unit=24,
        ... )
        >>> links
        Links(3 nodes, 2 contacts, 2 layers, from time 0 to 1, with period 1)
        >>> links.aggregated().table
          source target  weight   layer
        0    Ada     Bo    1.00    home
        1     Bo     Cy    0.25  school
    """

    def __init__(
        self,
        data: Graph,
        *,
        columns: tuple[Hashable, Hashable] | None = None,
        weight: Hashable | None = "weight",
        layer: Hashable | None = None,
        start: Hashable | None = None,
        end: Hashable | None = None,
        duration: Length | None = None,
        period: Length | None = None,
        origin: Moment | None = None,
        unit: Length | None = None,
        directed: bool | None = None,
        nodes: Iterable[Hashable] | None = None,
    ) -> None:
        # These load networkx and pandas, which a theory on Degrees does without.
        from jaxbin.networks.contact_times import TimeOptions, contact_times
        from jaxbin.networks.edge_data import edge_data

        edges = edge_data(data, columns, directed, nodes)
        weights, (layers, self._layers) = edges.weights(weight), edges.layers(layer)
        times = contact_times(edges, TimeOptions(start, end, duration, period, origin, unit))
        rows = LinkRows(edges.sources, edges.targets, weights, layers, times.starts, times.ends)
        self._rows = rows if (kept := edges.kept).all() else rows[kept]
        self._labels, self._directed, self._period = edges.labels, edges.directed, times.period
        self._attributes, self._is_timed = edges.of_nodes, start is not None
        edges.warn_of_doubts(directed_was_given=directed is not None)

    @property
    def nodes(self) -> list[Hashable]:
        """The nodes, sorted where they can be."""
        return list(self._labels)

    @property
    def layers(self) -> list[Hashable]:
        """The names of the layers, sorted where they can be. It is empty if there are none."""
        return list(self._layers)

    @property
    def directed(self) -> bool:
        """Whether a link acts on its target alone."""
        return self._directed

    @property
    def table(self) -> pd.DataFrame:
        """A row for each row that was kept: `source`, `target` and `weight`.

        Where they apply, it has `layer` too, and `start` and `end` in the model's time.
        """
        import pandas as pd

        def named(labels: Sequence[Hashable], positions: np.ndarray) -> pd.Series:
            return pd.Series(label_array(labels)[positions], copy=False)

        rows = self._rows
        ends = {"source": rows.sources, "target": rows.targets}
        table = {name: named(self._labels, end) for name, end in ends.items()}
        table["weight"] = rows.weights
        if self._layers:
            table["layer"] = named(self._layers, rows.layers)
        if self._is_timed:
            table |= {"start": rows.starts, "end": rows.ends}
        return pd.DataFrame(table)

    def aggregated(self) -> Links:
        """Flatten the times. Directions and layers stay.

        Returns:
            `Links` that never change, with one row for each pair and layer. Its weight is the mean
            over the period; or, without one, from the first start to the last end.

        Example:
            >>> import jaxbin as jb
            >>> import pandas as pd
            >>> table = pd.DataFrame({"i": [0, 0, 1], "j": [1, 1, 2], "t": [0, 1, 3]})
            >>> print(jb.Links(table, start="t", duration=1).aggregated().table.weight.tolist())
            [0.5, 0.25]
        """
        flat = copy.copy(self)
        flat._rows, flat._period, flat._is_timed = self._merged, None, False
        return flat

    @property
    def _links(self) -> Links:
        """`Groups` has its links under the same name."""
        return self

    @functools.cached_property
    def _span(self) -> tuple[float, float]:
        """The first and the last time that is finite."""
        times = np.append(self._rows.starts, self._rows.ends)
        finite = times[np.isfinite(times)]
        return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)

    @functools.cached_property
    def _merged(self) -> LinkRows:
        """One row for each pair and layer, with its mean weight over time."""
        rows, weights = self._rows, self._rows.weights
        if self._is_timed:
            low, high = self._span
            if self._period:
                weights = weights * np.minimum((rows.ends - rows.starts) / self._period, 1)
            elif high > low:
                spent = rows.ends.clip(low, high) - rows.starts.clip(low, high)
                weights = weights * spent / (high - low)
        return merged(dataclasses.replace(rows, weights=weights), self._directed)

    @functools.cached_property
    def _arcs(self) -> Arcs:
        """The merged rows that have a weight. Those without a direction come again, reversed."""
        rows = self._merged[self._merged.weights != 0]
        forward = Arcs(rows.sources, rows.targets, rows.weights, rows.layers)
        if self._directed:
            return forward
        backward = forward._replace(sources=rows.targets, targets=rows.sources)
        return Arcs(*map(np.append, forward, backward))

    @functools.cached_property
    def _strengths(self) -> Float[np.ndarray, "layers nodes"]:
        """Each node's k in each layer."""
        return self._by_layer_and_node(self._arcs.weights)

    @functools.cached_property
    def _negative_strengths(self) -> Float[np.ndarray, "layers nodes"]:
        """The part of those that comes from negative weights."""
        return self._by_layer_and_node(np.minimum(self._arcs.weights, 0))

    def _by_layer_and_node(self, values: Float[np.ndarray, " arcs"]) -> np.ndarray:
        shape = (max(len(self._layers), 1), len(self._labels))
        places = np.ravel_multi_index((self._arcs.layers, self._arcs.targets), shape)
        return np.bincount(places, values, shape[0] * shape[1]).reshape(shape).astype(float)

    @property
    def _separate_parts(self) -> int:
        """How many sets of linked nodes have no link to each other."""
        return linked_parts(self._arcs.sources, self._arcs.targets, len(self._labels))

    def _strength_at(self, node: int, time: float) -> float:
        """One node's k at one time."""
        rows = self._rows
        rows = rows[(rows.targets == node) | ((rows.sources == node) & (not self._directed))]
        if not self._is_timed:
            return float(rows.weights.sum())
        with np.errstate(invalid="ignore"):
            since = (time - rows.starts) % self._period if self._period else time - rows.starts
            lasts = (rows.starts <= time) & (rows.ends == np.inf)
            return float(rows.weights @ (lasts | (since >= 0) & (since < rows.ends - rows.starts)))

    @functools.cached_property
    def _simple(self) -> Adjacency:
        """The simple undirected graph of all who ever meet."""
        from jaxbin.networks.adjacency import Edges, simplify

        return simplify(Edges(self._rows.sources, self._rows.targets, self._labels))[0]

    @functools.cached_property
    def _digest(self) -> str:
        """It follows the content, and not the order of the rows."""
        rows = oriented(self._rows, self._directed)
        columns = [c.astype("<f8") + 0.0 for c in vars(rows).values() if c.size]
        head = (list(self._labels), self._layers, self._directed, self._period, len(columns))
        digest, order = hashlib.sha256(repr(head).encode()), np.lexsort(columns[::-1] or [[]])
        for column in columns:
            digest.update(column[order].tobytes())
        return digest.hexdigest()

    def __getstate__(self) -> dict[str, object]:
        """What was worked out stays behind."""
        cached = {k for k, v in vars(Links).items() if isinstance(v, functools.cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Links) and self._digest == other._digest)

    def __hash__(self) -> int:
        return hash((len(self._labels), len(self._rows), self._directed))

    def __repr__(self) -> str:
        noun = "directed " * self._directed + ("contact" if self._is_timed else "link")
        parts = [counted(len(self._labels), "node"), counted(len(self._rows), noun)]
        parts += ["weighted"] * bool((self._rows.weights != 1).any())
        parts += [counted(len(self._layers), "layer")] * bool(self._layers)
        if self._is_timed:
            parts.append("from time {:g} to {:g}".format(*self._span))
        if self._period:
            parts.append(f"with period {self._period:g}")
        return f"Links({', '.join(parts)})"


def links_of(network: object) -> Links | None:
    """The `Links` that a network is, or that its groups divide."""
    links = getattr(network, "_links", None)
    return links if isinstance(links, Links) else None


def linked_parts(first: np.ndarray, second: np.ndarray, size: int) -> int:
    """The number of components that these links make, without the nodes that have none."""
    from scipy.sparse import coo_array, csgraph

    matrix = coo_array((np.ones(len(first), bool), (first, second)), (size, size))
    return len(np.unique(csgraph.connected_components(matrix, directed=False)[1][first]))


def oriented(rows: LinkRows, directed: bool) -> LinkRows:
    """The same rows. Where they have no direction, the earlier node is the source."""
    if directed:
        return rows
    low, high = np.minimum(rows.sources, rows.targets), np.maximum(rows.sources, rows.targets)
    return dataclasses.replace(rows, sources=low, targets=high)


def in_pairs(rows: LinkRows) -> tuple[LinkRows, np.ndarray]:
    """The rows by source, target and layer; and whether each is the first with these three."""
    pairs = rows.sources.astype(np.int64) << 32 | rows.targets
    order = np.lexsort((rows.layers, pairs))
    rows, pairs, first = rows[order], pairs[order], np.ones(len(rows), bool)
    first[1:] = (pairs[1:] != pairs[:-1]) | (rows.layers[1:] != rows.layers[:-1])
    return rows, first


def merged(rows: LinkRows, directed: bool) -> LinkRows:
    """The sum of the rows of each pair and layer, without their times."""
    timeless = LinkRows(rows.sources, rows.targets, rows.weights, rows.layers)
    rows, first = in_pairs(oriented(timeless, directed))
    sums = np.bincount(first.cumsum() - 1, rows.weights).astype(float)
    return dataclasses.replace(rows[first], weights=sums)


def label_array(labels: Sequence[Hashable]) -> np.ndarray:
    """Whole numbers as such, and any other labels as the objects that they are."""
    whole = all(
        type(n) is not bool and isinstance(n, int | np.integer) and abs(int(n)) < 2**63
        for n in labels
    )
    return np.fromiter(labels, np.int64 if whole else object, len(labels))
