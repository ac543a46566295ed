"""The quasi-stationary state of a disconnected graph.

Given that the process has not been absorbed, in the end only the longest-lived component is active.
Restarts from stored states cannot find it: once the store has lost a component by chance, nothing
brings it back. So the components are compared first, and the runs start on the winner alone.
"""

from collections import defaultdict
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from jaxbin.simulation.chains import Chains, RunSettings
from jaxbin.simulation.estimates import mixing
from jaxbin.simulation.graphs import Graph, class_of
from jaxbin.simulation.rng import spawn
from jaxbin.simulation.states import pack, unpack

_RUNS, _SAMPLES = 8, 4096
# For one run, in the units of `process`: of each component at first, and of all together at most.
_FIRST_WORK, _MOST_WORK, _MOST_WORK_PER_NODE = 1e4, 1e8, 8000
_WARM_UP = 200  # for each node
# Lifetimes grow exponentially with the number of active nodes, so this factor decides between two.
_DOMINANT = 10
_LARGEST_ISOMORPHISM_TEST = 16


class _Rival(NamedTuple):
    """The nodes of each component of one shape, and quasi-stationary runs on the first."""

    copies: list[np.ndarray]
    chains: Chains


def start_on_survivor(
    process: RunSettings, graphs: list[Graph], words: np.ndarray, rngs: np.ndarray, effort: float
) -> str:
    """Change each run's `words`, so that only the longest-lived component of its graph is active.

    Returns why that component is in doubt, or nothing.
    """
    random, bits, caveats = graphs[0] is not graphs[-1], process.simulator.bits, []
    for run, graph in enumerate(graphs):
        if random or run == 0:
            budget = effort / len(graphs) if random else effort
            survivors, losers, caveat = _compare(process, graph, rngs[run], budget, random)
            caveats.append(caveat)
        if losers.size:
            states = unpack(words[run : run + 1], graph.size, bits)[0]
            states[losers] = _absorbed(process, graph, losers, states[losers], rngs[run])
            for nodes in survivors:
                states[nodes] = unpack(process.draw(nodes, rngs[run : run + 1]), nodes.size, bits)
            words[run] = pack(states[None], bits)
    return max(caveats)


def _compare(
    process: RunSettings, graph: Graph, rng: np.ndarray, effort: float, random: bool
) -> tuple[list[np.ndarray], np.ndarray, str]:
    """The components that stay active, the nodes of those that do not, and any doubt."""
    # Where there is one way to die out, activity keeps itself up only along directed cycles.
    has_one_end = sum(process.absorbing) == 1 or not process.active.all()
    is_directed = has_one_end and not graph.slots["outward"].all()
    matrix = _matrix(graph, graph.slots["outward"] if is_directed else None)
    # In a symmetric matrix strong components are the components, and need no transpose.
    _, labels = connected_components(matrix, connection="strong")
    every = np.arange(graph.size)
    live = movable = np.flatnonzero(process.peak[class_of(graph, every)] > 0)
    if process.initial.ndim > 1 and has_one_end:
        # A start by group may leave whole components without a seed.
        seeded = process.chances(every)[process.active & ~np.array(process.absorbing)]
        live = np.intersect1d(movable, _downstream(matrix, np.flatnonzero(seeded.any(0))))
    sizes = np.bincount(labels[live], minlength=1)
    # The components of a random graph differ in little but size.
    wanted = np.isin(labels, np.flatnonzero(sizes * _DOMINANT > sizes.max() * random))
    nodes = np.flatnonzero(wanted)[np.argsort(labels[wanted], kind="stable")]
    survivors, caveat = np.split(nodes, np.flatnonzero(np.diff(labels[nodes])) + 1), ""
    if len(survivors) > 1:
        survivors, caveat = _race(process, _by_shape(graph, survivors), rng, effort)
    if is_directed:
        kept = np.concatenate(survivors)
        fed = np.setdiff1d(_downstream(matrix, kept), kept)
        survivors += [fed] * bool(fed.size)
    return survivors, movable[~np.isin(movable, np.concatenate(survivors))], caveat


def _race(
    process: RunSettings,
    shapes: list[tuple[Graph, list[np.ndarray]]],
    rng: np.ndarray,
    effort: float,
) -> tuple[list[np.ndarray], str]:
    """Run each shape for ever longer, and drop those that clearly die out sooner than another."""
    rivals = []
    for graph, copies in shapes:
        rngs = spawn(rng, _RUNS)
        words, alone = (
            process.draw(copies[0], rngs),
            process._replace(groups=None, numbers=copies[0]),
        )
        chains = Chains(alone, [graph] * _RUNS, words, rngs, _SAMPLES, _WARM_UP * graph.size)
        rivals.append(_Rival(copies, chains))
    work = _FIRST_WORK
    while True:
        for rival in rivals:
            rival.chains.run_until(work)
            if rival.chains.frozen.any():
                # A component that freezes is never absorbed, so it outlasts the others. The main
                # runs will then freeze too, and report it.
                return rival.copies[:1], "a component of the graph can freeze with active links."
        rivals = _contenders(rivals)
        undying = [n for rival in rivals if not rival.chains.restarts.any() for n in rival.copies]
        if len(rivals) == 1 and len(undying) < 2:
            return rivals[0].copies[:1], ""
        largest = max(rival.copies[0].size for rival in rivals)
        if work * len(rivals) >= max(_MOST_WORK, _MOST_WORK_PER_NODE * largest) * max(effort, 0.02):
            break
        work *= 2
    advice = "Raise effort, or measure each component as a graph of its own."
    if len(undying) > 1:
        return undying, (
            f"{len(undying):,} components of the graph outlive the runs. The averages are those "
            f"with all of them active, though in the end only one would be. {advice}"
        )
    best = min(rivals, key=lambda rival: rival.chains.restarts.sum() / rival.chains.last_stretch)
    return best.copies[:1], (
        "only the longest-lived component of the graph stays active, and the runs cannot tell "
        f"which of {len(rivals):,} that is. {advice}"
    )


def _contenders(rivals: list[_Rival]) -> list[_Rival]:
    """Those that may still be the longest-lived."""
    rates = np.array([rival.chains.restarts / rival.chains.last_stretch for rival in rivals])
    # Besides the noise, there is a bias from the finite store, and one from the start.
    margin = 5 * rates.std(axis=1, ddof=1) / np.sqrt(_RUNS) + 0.002 * rates.mean(axis=1)
    margin += [30 / rival.chains.last_stretch for rival in rivals]
    margin[[not rival.chains.warm for rival in rivals]] = np.inf
    possible = rates.mean(axis=1) - margin <= np.min(rates.mean(axis=1) + margin)
    rivals = [rival for rival, kept in zip(rivals, possible, strict=True) if kept]
    most = max(map(_lasting_activity, rivals))
    return [rival for rival in rivals if _DOMINANT * rival.copies[0].size > most]


def _lasting_activity(rival: _Rival) -> float:
    """How many nodes away from absorption a component stays, if it has settled and never died."""
    chains = rival.chains
    if chains.restarts.any():
        return 0.0
    shares, process = chains.shares[:, _SAMPLES // 2 :], chains.process
    if process.active.all():
        density, distance = shares[..., 1], 1 - shares[..., np.flatnonzero(process.absorbing)].max()
    else:
        distance = (density := shares @ process.active).min()
    verdict = mixing(density)
    settled = np.ptp(density, axis=1).all() and verdict.spans > 30 and not verdict.drifting
    return distance * rival.copies[0].size if settled else 0.0


def _by_shape(whole: Graph, components: list[np.ndarray]) -> list[tuple[Graph, list[np.ndarray]]]:
    """Each distinct graph among the components, with the nodes of all its copies."""
    order = np.concatenate(components)
    sizes = np.array([nodes.size for nodes in components])
    blocks = _subgraph(whole, order, np.repeat(np.arange(len(sizes)), sizes))
    identical = defaultdict(list)
    for nodes, first in zip(components, sizes.cumsum() - sizes, strict=True):
        graph = _block(blocks, first, first + nodes.size)
        identical[tuple(array.tobytes() for array in graph)].append((graph, nodes))
    by_degrees: dict[bytes, list[tuple[Graph, list[np.ndarray]]]] = defaultdict(list)
    for same in identical.values():
        graph, copies = same[0][0], [nodes for _, nodes in same]
        alike = by_degrees[np.sort(np.diff(graph.indptr)).tobytes()]
        comparable = graph.size <= _LARGEST_ISOMORPHISM_TEST and not graph.classes.size
        for other, known in alike if comparable else ():
            if nx.is_isomorphic(nx.Graph(_matrix(graph)), nx.Graph(_matrix(other))):
                known.extend(copies)
                break
        else:
            alike.append((graph, copies))
    return [shape for alike in by_degrees.values() for shape in alike]


def _absorbed(
    process: RunSettings, graph: Graph, nodes: np.ndarray, states: np.ndarray, rng: np.ndarray
) -> np.ndarray | int:
    """Where the components of these nodes end. Among several absorbing states, chance decides."""
    if not (active := process.active).all():
        return _without_active(process, nodes, states, active)
    if sum(process.absorbing) == 1:
        return process.absorbing.index(True)
    free = process._replace(absorbing=(False,) * len(process.absorbing), groups=None, numbers=nodes)
    graphs = [_subgraph(graph, nodes)]
    chains = Chains(free, graphs, pack(states[None], free.simulator.bits), spawn(rng, 1), samples=2)
    chains.run_until(max(_MOST_WORK, _MOST_WORK_PER_NODE * nodes.size))
    return unpack(chains.words, nodes.size, free.simulator.bits)[0]


def _without_active(
    process: RunSettings, nodes: np.ndarray, states: np.ndarray, active: np.ndarray
) -> np.ndarray:
    """These states, with the likeliest other state of the start in place of an active one."""
    likeliest = np.where(active[:, None], -1, process.chances(nodes)).argmax(0)
    return np.where(active[states], likeliest, states)


def _matrix(graph: Graph, kept: np.ndarray | None = None) -> sparse.csr_array:
    links = np.ones(graph.indices.size, bool) if kept is None else kept
    matrix = sparse.csr_array((links, graph.indices, graph.indptr), (graph.size,) * 2, copy=True)
    matrix.eliminate_zeros()
    if graph.slots.size:  # two nodes may meet in several layers
        matrix.sum_duplicates()
    return matrix


def _downstream(matrix: sparse.csr_array, nodes: np.ndarray) -> np.ndarray:
    """These nodes, and all that they lead to."""
    return np.flatnonzero(
        np.isfinite(dijkstra(matrix, indices=nodes, unweighted=True, min_only=True))
    )


def _subgraph(graph: Graph, nodes: np.ndarray, parts: np.ndarray | int = 0) -> Graph:
    """These nodes, with the links that stay within one of their `parts`. Each keeps its k."""
    numbers, part = np.full((2, graph.size), -1)
    numbers[nodes], part[nodes] = np.arange(nodes.size), parts
    counts = np.diff(graph.indptr)[nodes]
    owners = np.repeat(np.arange(nodes.size), counts)
    places = np.arange(counts.sum()) + (graph.indptr[nodes] - (counts.cumsum() - counts))[owners]
    kept = part[graph.indices[places]] == part[nodes[owners]]
    indptr = np.append(0, np.bincount(owners[kept], minlength=nodes.size).cumsum())
    return _with_links(graph, nodes, places[kept], indptr, numbers[graph.indices[places[kept]]])


def _block(graph: Graph, first: int, last: int) -> Graph:
    """A range of nodes that no link leaves."""
    indptr, places = graph.indptr[first : last + 1], slice(graph.indptr[first], graph.indptr[last])
    return _with_links(
        graph, slice(first, last), places, indptr - indptr[0], graph.indices[places] - first
    )


def _with_links(
    graph: Graph,
    nodes: np.ndarray | slice,
    places: np.ndarray | slice,
    indptr: np.ndarray,
    others: np.ndarray,
) -> Graph:
    classes, strengths = (
        own[nodes] if own.size else own for own in (graph.classes, graph.strengths)
    )
    slots = graph.slots[places].copy() if graph.slots.size else graph.slots
    slots["other"] = others[: slots.size]
    return Graph(indptr.astype(np.int64), others.astype(np.uint32), classes, slots, strengths)
