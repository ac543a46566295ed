"""What rates on `Links` say about the long run, from neighbourhoods that some nodes can have."""

import numpy as np
from jaxtyping import Float

from jaxbin.models._base import Model
from jaxbin.models._cells import even_mixes
from jaxbin.models._link_sums import LinkSums, probed_nodes
from jaxbin.models._move_graph import MoveGraph, move_graph
from jaxbin.networks.links import Links
from jaxbin.simulation.graphs import Graph


class Neighbourhoods:
    """For each of some nodes and each mix of kinds, its neighbours are given kinds in turn."""

    def __init__(
        self, model: Model, sums: LinkSums, links: Links, graph: Graph, groups: np.ndarray
    ) -> None:
        self._model, self._sums, self._graph = model, sums, graph
        nodes, mixes = probed_nodes(links, groups), even_mixes(sums.scheme.kind_count)
        self._of_cell, self._groups = np.tile(nodes, mixes.shape[1]), groups
        owners = np.repeat(np.arange(graph.size), np.diff(graph.indptr))
        chosen = np.isin(owners, nodes) & graph.slots["inward"]
        self._slots, owners = graph.slots[chosen], np.searchsorted(nodes, owners[chosen])
        # A neighbour has one state, in however many layers it is met.
        pairs, of_slot = np.unique(owners << 32 | self._slots["other"], return_inverse=True)
        counts = np.bincount(pairs >> 32, minlength=len(nodes))
        ranks = (of_slot - (counts.cumsum() - counts)[owners] + 0.5) / counts[owners]
        self._kinds = np.array([np.searchsorted(mix.cumsum(), ranks) for mix in mixes.T])
        self._cells = owners + len(nodes) * np.arange(mixes.shape[1])[:, None]
        self._rates = self._rates_with(np.unique(sums.scheme.kinds, return_index=True)[1])

    def _by_cell(self, rows: np.ndarray, count: int, weights: np.ndarray) -> np.ndarray:
        table = np.zeros((count, len(self._of_cell)))
        np.add.at(table, (rows, self._cells), weights)
        return table

    def _rates_with(self, state_of_kind: np.ndarray) -> Float[np.ndarray, "moves cells"]:
        sums, nodes = self._sums, self._of_cell
        places = np.array(sums.places)[state_of_kind[self._kinds], self._slots["layer"]]
        read = self._by_cell(places, sums.size + 1, self._slots["weight"])[:-1]
        return sums.table(self._model, self._graph.strengths[nodes], read, self._groups[nodes])

    def peak(self) -> Float[np.ndarray, " classes"]:
        """About the largest rate in each class of nodes."""
        peaks = np.zeros(self._graph.classes.max() + 1)
        largest = np.nan_to_num(np.abs(self._rates), nan=1.0, posinf=1.0).max(0)
        np.maximum.at(peaks, self._graph.classes[self._of_cell], largest)
        return peaks

    def move_graph(self) -> MoveGraph:
        """The moves that can happen. One with a bad rate counts, so that a run reports it."""
        scheme = self._sums.scheme
        counts = self._by_cell(self._kinds, scheme.kind_count, np.ones(()))
        return move_graph(scheme.moves, scheme.kinds, counts, self._rates != 0)  # type: ignore[arg-type]

    def are_alike_under(self, renamed: np.ndarray) -> bool:
        """Whether the rates stay the same if each state s is called `renamed[s]`."""
        old, new = np.transpose(self._sums.scheme.moves)
        before, after = np.zeros((2, len(renamed), len(renamed), len(self._of_cell)))
        before[renamed[old], renamed[new]], after[old, new] = self._rates, self._rates_with(renamed)
        return bool(np.allclose(before, after, rtol=1e-6, atol=1e-12 * before.max()))
