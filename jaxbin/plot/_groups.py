"""The densities by group, and the graph coloured by them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxbin.core import checks
from jaxbin.core.types import Numbers
from jaxbin.networks.groups import Groups
from jaxbin.networks.types import Node
from jaxbin.plot._legend import legend
from jaxbin.plot._shares import colour_key, draw_series, looks
from jaxbin.plot._style import COLOURS, axes, label_of, mark_switches, plain, switches_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxbin.plot._types import ResultOnGroups, SharesInTime

_MOST_NAMED_TICKS = 30
_LARGEST_LAYOUT = 10_000
# Larger numbers are identifiers, and neighbouring ones would fall on one point of an axis.
_LARGEST_ON_AN_AXIS = 1e12


def groups(
    *results: ResultOnGroups,
    only: Sequence[Hashable] | None = None,
    time: float | None = None,
    labels: list[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the density within each group: the theory as lines, and the mean of runs as points.

    Up to seven groups each get a curve against time. For more groups, for stationary results, or
    for one `time`, the groups go along the horizontal axis instead.

    Args:
        *results: Results of any analysis, all on the same `Groups`.
        only: The labels of the groups to draw. By default, all.
        time: One of the results' times. Where one is needed, it is the last by default.
        labels: A name for each result in the legend, in place of the closure's name.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxbin as jb
        >>> import networkx as nx
        >>> net = jb.Groups(nx.florentine_families_graph(), by="degree")
        >>> runs = jb.simulate(jb.models.SIS(1.0), net, range(5), initial=0.3, runs=100, seed=0)
        >>> ax = jb.plot.groups(runs)
    """
    network = _groups_of(results)
    chosen = list(map(network.index, network._labels if only is None else only))
    names, ax = [network._labels[group] for group in chosen], axes(ax)
    in_time = all(getattr(result, "ts", None) is not None for result in results)
    if in_time and time is None and len(names) <= len(COLOURS):
        colours = dict(zip(names, COLOURS, strict=False))
        styles = colour_key(ax, colours, results, labels)
        for result, style in zip(results, styles, strict=True):
            for group, colour in zip(chosen, colours.values(), strict=True):
                values = np.asarray(result.by_group)[:, group]
                draw_series(ax, cast("SharesInTime", result).ts, values, style | {"color": colour})
        mark_switches(ax, switches_of(results))
        ax.set(xlabel=label_of("time"), ylabel="density in the group")
        return ax
    numeric = all(
        isinstance(name, int | float) and abs(name) < _LARGEST_ON_AN_AXIS for name in names
    )
    places = np.array(names, float) if numeric else np.arange(len(names))
    for index, (result, (name, style)) in enumerate(
        zip(results, looks(results, labels), strict=True)
    ):
        values, when = _at(result, time)
        if "marker" not in style and (not numeric or network._by == "node"):
            style = {"marker": "_", "markersize": 12, "linestyle": "none"}
        look: Any = style | {"color": COLOURS[index % len(COLOURS)]}
        ax.plot(places, values[chosen], label=name, **look)
    if not numeric and len(names) <= _MOST_NAMED_TICKS:
        ax.set_xticks(places, list(map(plain, names)), rotation=90 * (len(names) > 6))
    ax.set(xlabel=plain(network._by or "group"), ylabel=f"density in the group{when}")
    legend(ax)
    return ax


def network(
    result: ResultOnGroups,
    *,
    time: float | None = None,
    positions: Mapping[Node, Numbers] | None = None,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the graph, and colour each node by its probability of being in the observed state.

    That probability is the density of the node's group: with weights as `observed`, its mean
    weight. Use `Groups(graph, by="node")` to see it
    differ from node to node.

    Args:
        result: A result of any analysis on `Groups`.
        time: One of the result's times. By default, the last.
        positions: A dict with a point (x, y) for each node. By default networkx's spring layout is
            used, which is slow for thousands of nodes.
        limits: The probabilities at the two ends of the colour scale. By default, 0 and the
            largest; or the smallest, if that is below 0.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxbin as jb
        >>> import networkx as nx
        >>> net = jb.Groups(nx.florentine_families_graph(), by="node")
        >>> si = jb.models.SI(infection=1.0)
        >>> runs = jb.simulate(si, net, [1], initial_nodes=["Medici"], runs=100, seed=0)
        >>> ax = jb.plot.network(runs)
    """
    from matplotlib.collections import LineCollection

    grouped, (values, when) = _groups_of([result]), _at(result, time)
    (indptr, indices, nodes), values = grouped._adjacency, values[grouped._of_node]
    points, ax = _points(grouped, positions), axes(ax)
    ends = np.stack([np.repeat(np.arange(len(nodes)), np.diff(indptr)), indices], 1)
    lines: Any = points[ends[ends[:, 0] < ends[:, 1]]]
    ax.add_collection(LineCollection(lines, colors="0.7", linewidths=0.4, zorder=1))
    order, (low, high) = np.argsort(values), limits or (min(values.min(), 0), values.max() or 1)
    size = np.clip(4000 / len(nodes), 4, 90)
    x, y = points[order].T
    dots = ax.scatter(x, y, size, values[order], vmin=low, vmax=high, lw=0, zorder=2)
    observed = getattr(result, "_observed", 1)
    is_chance = isinstance(observed, int) or set(observed) <= {0, 1}
    label = ("probability" if is_chance else "mean weight") + when
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _groups_of(results: Sequence[Any]) -> Groups:
    found = [getattr(result, "_groups", None) for result in results]
    if not found or None in found:
        raise TypeError("This picture needs results on jaxbin.Groups(graph, by=...).")
    if len(set(found)) > 1:
        raise ValueError("The results are on different Groups. Draw each on axes of its own.")
    return found[0]  # type: ignore[return-value]


def _at(result: Any, time: float | None) -> tuple[np.ndarray, str]:
    """The densities by group at one time, and the words for that time."""
    values, ts = np.asarray(result.by_group), getattr(result, "ts", None)
    if ts is None and time is not None:
        raise ValueError(f"A {type(result).__name__} has no times. Leave time out.")
    if ts is None:
        return values, ""
    index = -1 if time is None else np.abs(ts - checks.number("time", time)).argmin()
    if time is not None and not np.isclose(ts[index], time):
        raise ValueError(f"time must be one of the result's times. The nearest is {ts[index]:g}.")
    return values[index], f" at $t$ = {ts[index]:g}"


def _points(grouped: Groups, positions: Mapping[Node, Numbers] | None) -> np.ndarray:
    import networkx as nx

    from jaxbin.networks.adjacency import as_simple_graph

    nodes: Sequence[Any] = grouped._adjacency.labels
    if positions is None and len(nodes) > _LARGEST_LAYOUT:
        raise ValueError(
            f"A spring layout of {len(nodes):,} nodes takes too long. Pass positions=."
        )
    if positions is None:
        positions = nx.spring_layout(as_simple_graph(grouped, progress=False), seed=0)
    if missing := [node for node in nodes if node not in positions]:
        raise ValueError(f"positions has no point for the node {missing[0]!r}.")
    points = checks.floats("positions", [positions[node] for node in nodes])
    if points.shape != (len(nodes), 2):
        raise ValueError("positions must give each node two coordinates.")
    return points
