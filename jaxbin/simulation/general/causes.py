"""The neighbour and the layer behind each move on `Links`.

A replay notes what each moving node read, and draws a candidate for each of its sums. The rate is
then divided among the sums as on any graph, which picks among the candidates.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxbin.core.limits import require_memory
from jaxbin.models._base import Model
from jaxbin.models._link_sums import LinkSums
from jaxbin.models._per_group import in_group
from jaxbin.models._timetable import Timetable
from jaxbin.simulation.contributions import Probe, divide
from jaxbin.simulation.events import Causes, Logs
from jaxbin.simulation.flows import move_numbers
from jaxbin.simulation.general.nodes import LinkRules, Nodes, catch_up, move, place_nodes, recount
from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.jit import inlined, kernel
from jaxbin.simulation.rng import uniform
from jaxbin.simulation.runs import interrupted, share_runs

_CHUNK = 4096  # events, so that the arrays stay in the cache


class _Seen(NamedTuple):
    """For each event: the `old` state, the sums and k, a `chance` to draw with, and the candidates.

    The last candidate is from the links that add to no sum.
    """

    old: np.ndarray
    sums: np.ndarray
    chance: np.ndarray
    neighbours: np.ndarray
    layers: np.ndarray


def causes_on_links(
    logs: Logs,
    rules: LinkRules,
    graph: Graph,
    periods: Timetable,
    sums: LinkSums,
    groups: np.ndarray,
    rngs: np.ndarray,
    threads: int | None,
) -> Causes:
    """The causes of the logged moves, for nodes in these `groups`."""
    count, width = len(logs.new), sums.size + 1
    require_memory(
        count * (40 + 14 * width), f"The causes of {count:,} events", "Leave out events=True."
    )
    seen = _Seen(
        old=np.empty_like(logs.new),
        sums=np.empty((count, width)),
        chance=np.empty(count),
        neighbours=np.full((count, width), -1, np.int32),
        layers=np.zeros((count, width), np.uint16),
    )
    work = functools.partial(_replay, logs, rules, graph, rngs, seen)
    share_runs(work, len(rngs), threads=threads, progress=False)

    moves, chosen = move_numbers(sums.scheme)[seen.old, logs.new], np.full(count, width)
    heard = np.flatnonzero((seen.neighbours >= 0).any(1))
    keys = np.searchsorted(periods.switches, logs.times[heard], "right") * len(sums.scheme.moves)
    order = np.argsort(keys := keys + moves[heard], kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    models = list(periods.models())
    for key, alike in zip(distinct, np.split(heard[order], firsts)[1:], strict=True):
        period, number = divmod(int(key), len(sums.scheme.moves))
        for rows in np.split(alike, range(_CHUNK, alike.size, _CHUNK)):
            parts = _parts(models[period], sums, number, seen.sums[rows], groups[logs.nodes[rows]])
            partial = parts.cumsum(0)
            chosen[rows] = (partial[:-1] <= seen.chance[rows] * partial[-1]).sum(0)
    picked = np.arange(count), np.minimum(chosen, width - 1)
    neighbours = np.where(chosen < width, seen.neighbours[picked], -1)
    return Causes(seen.old, neighbours, seen.layers[picked])


def _parts(
    model: Model, sums: LinkSums, move: int, read: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """What each sum adds to a rate, then the other links, and last the spontaneous part.

    Each event is a class of its own, with more cells in which all its links add to one sum.
    """
    events, kinds = read.shape
    rows = np.resize(
        np.arange(events), 1 << (events - 1).bit_length()
    )  # rates may compile by shape
    k, own = read[rows, -1], read[rows, :-1].T
    own = np.vstack([own, k - own.sum(0)])
    counts = np.dstack([own, np.eye(kinds)[:, None] * k[:, None]]).reshape(kinds, -1)
    classes = np.repeat(np.arange(rows.size), kinds + 1)
    local = in_group(model, groups[rows][classes])
    probe = Probe(
        rates_at=lambda k, counts: dict(
            zip(sums.scheme.moves, sums.rates(local, k, counts), strict=True)
        ),
        moves=[sums.scheme.moves[move]],
        k=k[classes],
        counts=counts,
        classes=classes,
        starts=np.arange(0, classes.size, kinds + 1),
    )
    with np.errstate(all="ignore"):
        return np.fmax(divide(probe)[:, 0, :: kinds + 1][:, :events], 0)


@kernel
def _replay(
    logs: Logs,
    rules: LinkRules,
    graph: Graph,
    rngs: np.ndarray,
    seen: _Seen,
    first: int,
    last: int,
    signal: np.ndarray,
) -> None:
    left = np.empty(seen.sums.shape[1])
    for run in range(first, last):
        rng, nodes = rngs[run].copy(), place_nodes(rules, graph, logs.initial[run].copy(), True)
        for row in range(logs.starts[run], logs.starts[run + 1]):
            if interrupted(signal):
                return
            node = np.uint32(logs.nodes[row])
            seen.old[row] = nodes.states[node]
            if rules.program.listens[seen.old[row]]:
                catch_up(rules, nodes, logs.times[row])
                recount(rules.program, graph, nodes, node)
                for place in range(left.size):
                    seen.sums[row, place] = nodes.sums[node, place]
                seen.chance[row] = uniform(rng)
                _draw_candidates(rules, graph, nodes, node, seen, row, left, uniform(rng))
            move(rules, graph, nodes, node, np.int64(logs.new[row]), False)


@inlined
def _draw_candidates(
    rules: LinkRules,
    graph: Graph,
    nodes: Nodes,
    node: int,
    seen: _Seen,
    row: int,
    left: np.ndarray,
    chance: float,
) -> None:
    """A link for each sum, in proportion to its weight, among those that have the sum's sign."""
    rest = nodes.sums[node, -1]
    for place in range(left.size):
        rest -= nodes.sums[node, place] * (place < left.size - 1)
        left[place] = 0
    for drawing in (False, True):
        for entry in range(graph.indptr[node], graph.indptr[node + 1]):
            slot = nodes.slots[entry]
            place = rules.program.places[nodes.states[slot.other], slot.layer]
            size = (
                slot.inward * slot.weight * np.sign(nodes.sums[node, place] if place >= 0 else rest)
            )
            if size > 0 and not drawing:
                left[place] += chance * size
            elif size > 0 and left[place] >= 0:
                seen.neighbours[row, place], seen.layers[row, place] = slot.other, slot.layer
                left[place] -= size
