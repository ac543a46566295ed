"""`Links` laid out for the event loop: the slots of each node, and the contacts by date.

A link has a slot at each of its ends. A contact borrows two for as long as it lasts, so a node
needs only as many as it has contacts at once. Which slots those are is the same in every run.

Sums of floats would drift, and then a node with no infected neighbour could be infected. So each
weight is rounded, away from 0, to a multiple of about 2⁻⁵² of its nodes' total weight. That is
fixed point in a float's digits: every sum and difference of a node's weights is exact.
"""

import dataclasses
import math
import sys
import weakref
from typing import NamedTuple

import numpy as np

from jaxbin.core.notices import counted, warn
from jaxbin.networks.links import LinkRows, Links, in_pairs, merged, oriented
from jaxbin.simulation.general.calendar import CHANGE, Calendar, occupy
from jaxbin.simulation.graphs import SLOT, Graph
from jaxbin.simulation.jit import kernel


class Layout(NamedTuple):
    """The graph has the links that last, and no sum of their weights leaves the `extent`.

    A node `has_links` if it reads any of those.
    """

    graph: Graph
    calendar: Calendar
    extent: tuple[float, float]
    has_links: np.ndarray

    def require_contacts_by(self, ts: np.ndarray) -> None:
        """Refuse a last time that no contact precedes, or a finite one that too many do."""
        calendar, end, finite = self.calendar, ts[-1], ts[ts < math.inf].max(initial=0)
        if not calendar.openings.size:
            return
        first = calendar.openings["time"][calendar.octaves[:-1]].min()
        if first > end and not self.has_links.any():
            raise ValueError(
                f"The contacts all lie after the last time, {end:g}: the first starts at "
                f"{first:g}. The dynamics start at time 0, so pass origin='first' to Links, and "
                "unit= if the data count in another unit than the model."
            )
        if finite > calendar.horizon:
            raise ValueError(
                f"The last time, {finite:g}, is too many periods of {calendar.period:g} away."
            )


_LAYOUTS: dict[int, Layout] = {}


def layout_of(links: Links) -> Layout:
    """It is worked out once, and kept for as long as the links are."""
    if id(links) not in _LAYOUTS:
        _LAYOUTS[id(links)] = _laid_out(links)
        weakref.finalize(links, _LAYOUTS.pop, id(links), None)
    return _LAYOUTS[id(links)]


def _laid_out(links: Links) -> Layout:
    size, directed, period = len(links._labels), links._directed, links._period or math.inf
    if links._is_timed:
        lasting, passing = _in_one_period(links._rows, period)
        lasting, passing = merged(lasting, directed), _joined(passing, directed)
    else:
        lasting, passing = links._merged, links._rows[np.empty(0, int)]
    lasting = lasting[lasting.weights != 0]

    def by_node(rows: LinkRows, weights: np.ndarray) -> np.ndarray:
        ends = [rows.targets] + [rows.sources] * (not directed)
        return sum(np.bincount(end, weights, size) for end in ends).astype(float)  # type: ignore[union-attr]

    given, steps = (lasting, passing), np.zeros(size)
    # A weight that is rounded up for one of its nodes can outgrow the other's step.
    while True:
        totals = sum(by_node(rows, np.abs(rows.weights)) for rows in (lasting, passing))
        if not np.isfinite(whole := 4 * np.sum(totals)):
            raise ValueError("The weights of the Links add up to more than a float can hold.")
        if (totals < steps * 2**53).all():
            break
        steps = np.ldexp(1.0, np.maximum(np.frexp(totals)[1] - 52, -1074))
        lasting, passing = (_rounded(rows, steps, directed) for rows in (lasting, passing))
    _warn_of_rounding(given, (lasting, passing))

    scale = math.ldexp(1.0, min(62 - math.frexp(whole)[1], 1023))
    changes, openings, owners = _changes(passing, period, scale)
    counts = np.bincount(np.append(lasting.sources, lasting.targets), minlength=size)
    indptr = np.append(0, np.cumsum(counts + _most_at_once(changes, openings, size)))
    if indptr[-1] >= 2**32:
        raise ValueError(f"The Links have over {2**31:,} links at once, which is the limit.")
    slots = np.zeros(indptr[-1], SLOT)
    columns = (lasting.sources, lasting.targets, lasting.weights, lasting.layers)
    _fill(slots, indptr, *columns, directed)
    _lend_slots(changes, openings, owners, indptr)

    octave = np.frexp(np.minimum(passing.ends - passing.starts, 1e308))[1].astype(np.int16)
    order = np.argsort(octave, kind="stable")
    kinds, octaves = np.unique(octave[order], return_index=True)
    calendar = Calendar(
        changes=changes,
        period=period,
        openings=openings[order],
        closings=passing.ends[order],
        octaves=np.append(octaves, len(order)),
        longest=np.array([math.inf if kind > 1022 else 2.0 ** int(kind) for kind in kinds]),
        directed=directed,
        scale=scale,
        horizon=min(2**50 / max(changes.size, 1) * period, sys.float_info.max),
    )
    graph = Graph(
        indptr, slots["other"].copy(), slots=slots, strengths=by_node(lasting, lasting.weights)
    )
    negative, positive = (by_node(lasting, f(lasting.weights, 0)) for f in (np.minimum, np.maximum))
    extent = (float(negative.min()), float(positive.max()))
    return Layout(graph, calendar, extent, has_links=positive > negative)


def _in_one_period(rows: LinkRows, period: float) -> tuple[LinkRows, LinkRows]:
    """The rows that are always there, and the others as contacts from time 0 up to the period."""
    starts, ends = rows.starts, rows.ends
    lasts = ((starts <= 0) & (ends == math.inf)) | (ends - starts >= period) & (period < math.inf)
    lasting, rows = rows[lasts], rows[~lasts & (rows.weights != 0)]
    starts, ends = rows.starts, rows.ends
    if period < math.inf:
        shift = period * np.floor(starts / period)
        starts, ends = starts - shift, ends - shift
        wraps = np.flatnonzero(ends > period)
        rows = rows[np.append(np.arange(len(rows)), wraps)]
        starts = np.append(starts, np.zeros(wraps.size))
        ends = np.append(np.minimum(ends, period), ends[wraps] - period)
    rows = dataclasses.replace(rows, starts=np.maximum(starts, 0.0), ends=ends)
    return lasting, rows[rows.ends > rows.starts]


def _joined(rows: LinkRows, directed: bool) -> LinkRows:
    """The contacts by start. Sensors log a long one as many short ones, which are joined here."""
    rows, first = in_pairs(oriented(rows[np.argsort(rows.starts, kind="stable")], directed))
    first[1:] |= (rows.starts[1:] != rows.ends[:-1]) | (rows.weights[1:] != rows.weights[:-1])
    rows = dataclasses.replace(rows[first], ends=rows.ends[np.roll(first, -1)])
    return rows[np.argsort(rows.starts, kind="stable")]


def _rounded(rows: LinkRows, steps: np.ndarray, directed: bool) -> LinkRows:
    """Each weight as a multiple of the step of every node that reads it."""
    step = steps[rows.targets] if directed else np.maximum(steps[rows.sources], steps[rows.targets])
    sizes = np.maximum(np.ceil(np.abs(rows.weights) / step), 1) * step
    return dataclasses.replace(rows, weights=np.copysign(sizes, rows.weights))


def _warn_of_rounding(given: tuple[LinkRows, ...], rounded: tuple[LinkRows, ...]) -> None:
    pairs = zip(given, rounded, strict=True)
    if changed := sum(int(np.sum(abs(b.weights) > 1.001 * abs(a.weights))) for a, b in pairs):
        warn(
            "The simulator holds a weight to about 1e-16 of its nodes' total weight, and so "
            f"rounds {counted(changed, 'tiny weight')} up by more than 0.1%. Drop those that do "
            "not matter."
        )


def _changes(
    rows: LinkRows, period: float, scale: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The changes in order, with ends first; each contact's start; and each change's contact."""
    starts, ends, openings = rows.starts, rows.ends, np.zeros(len(rows), CHANGE)
    for name, column in zip(
        ("time", "weight", "source", "target", "layer", "starts"),
        (starts, rows.weights, rows.sources, rows.targets, rows.layers, True),
        strict=True,
    ):
        openings[name] = column
    openings["size"] = np.ceil(np.abs(rows.weights) * scale)
    # A contact that is there at time 0 starts again with the next period.
    times = np.append(ends, np.where(starts == 0, period, starts))
    order = np.argsort(times, kind="stable")[: np.count_nonzero(times < math.inf)]
    owners = order % max(len(rows), 1)
    changes = openings.take(owners)
    changes["time"], changes["starts"] = times[order], order >= len(rows)
    changes["is_last"] = np.diff(times[order], append=math.inf) > 0
    return changes, openings, owners


@kernel
def _most_at_once(changes: np.ndarray, openings: np.ndarray, size: int) -> np.ndarray:
    """The largest number of contacts that each node has at one time."""
    now = np.zeros(size, np.int64)
    for contact in openings:
        now[contact.source] += contact.time == 0
        now[contact.target] += contact.time == 0
    most = now.copy()
    for change in changes:
        for node in (change.source, change.target):
            now[node] += 2 * change.starts - 1
            most[node] = max(most[node], now[node])
    return most


@kernel
def _lend_slots(
    changes: np.ndarray, openings: np.ndarray, owners: np.ndarray, indptr: np.ndarray
) -> None:
    """Give each contact a slot at both ends. Those of lasting links come first, and stay."""
    free, tops = np.arange(indptr[-1]), indptr[1:].copy()  # a stack for each node

    def take(node: int) -> int:
        tops[node] -= 1
        return free[tops[node]]

    for contact in openings:
        if contact.time == 0:
            contact.source_slot, contact.target_slot = take(contact.source), take(contact.target)
    for number, change in enumerate(changes):
        contact = openings[owners[number]]
        if not change.starts:
            free[tops[contact.source]], free[tops[contact.target]] = (
                contact.source_slot,
                contact.target_slot,
            )
            tops[contact.source] += 1
            tops[contact.target] += 1
        elif contact.time > 0:
            contact.source_slot, contact.target_slot = take(contact.source), take(contact.target)
        change.source_slot, change.target_slot = contact.source_slot, contact.target_slot


@kernel
def _fill(
    slots: np.ndarray,
    indptr: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    layers: np.ndarray,
    directed: bool,
) -> None:
    places = indptr[:-1].copy()
    for row, (source, target) in enumerate(zip(sources, targets)):  # noqa: B905
        occupy(slots[places[source]], target, weights[row], layers[row], True, not directed)
        occupy(slots[places[target]], source, weights[row], layers[row], not directed, True)
        places[source] += 1
        places[target] += 1
