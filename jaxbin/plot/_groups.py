"""The densities by group, and the graph coloured by them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbin.core import checks
from jaxbin.networks.groups import Groups
from jaxbin.plot._shares import colour_key, draw_series, looks
from jaxbin.plot._style import COLOURS, axes, label_of, mark_switches, plain, switches_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_TICKS = 30
_LARGEST_LAYOUT = 10_000


def groups(
    *results: Any,
    only: Sequence[Hashable] | None = None,
    time: float | None = None,
    labels: list[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The density within each group: theory as lines, and the mean of runs as points.

    Up to seven groups get a curve in time each. More groups, stationary results, or one `time` put
    the groups along the horizontal axis instead.

    Args:
        results: Of any analysis on the same `Groups`.
        only: The labels of the groups to draw; by default, all.
        time: One of the results' times. Where one is needed, it is the last by default.
        labels: One for each result, in place of the closure's name.
        ax: The axes to draw on; by default, new ones.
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
                draw_series(ax, result.ts, values, style | {"color": colour})
        mark_switches(ax, switches_of(results))
        ax.set(xlabel=label_of("time"), ylabel="density in the group")
        return ax
    numeric = all(isinstance(name, int | float) for name in names)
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
    ax.legend()
    return ax


def network(
    result: Any,
    *,
    time: float | None = None,
    positions: Mapping[Hashable, Any] | None = None,
    limits: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The graph, with each node coloured by its probability of being in the observed state.

    That is the density of its group, so it differs from node to node under `by="node"`.

    Args:
        result: Of any analysis on `Groups`.
        time: One of the result's times; by default, the last.
        positions: A point for each node. By default networkx's spring layout, which is slow for
            thousands of nodes.
        limits: The probabilities at the two ends of the colours; by default 0 and the largest.
        ax: The axes to draw on; by default, new ones.
    """
    from matplotlib.collections import LineCollection

    grouped, (values, when) = _groups_of([result]), _at(result, time)
    (indptr, indices, nodes), values = grouped._adjacency, values[grouped._of_node]
    points, ax = _points(grouped, positions), axes(ax)
    ends = np.stack([np.repeat(np.arange(len(nodes)), np.diff(indptr)), indices], 1)
    lines: Any = points[ends[ends[:, 0] < ends[:, 1]]]
    ax.add_collection(LineCollection(lines, colors="0.7", linewidths=0.4, zorder=1))
    order, (low, high) = np.argsort(values), limits or (0, values.max() or 1)
    size = np.clip(4000 / len(nodes), 4, 90)
    x, y = points[order].T
    dots = ax.scatter(x, y, size, values[order], vmin=low, vmax=high, lw=0, zorder=2)
    ax.figure.colorbar(dots, ax=ax, label=f"probability{when}", shrink=0.8)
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


def _points(grouped: Groups, positions: Mapping[Hashable, Any] | None) -> np.ndarray:
    import networkx as nx

    from jaxbin.networks.adjacency import as_simple_graph

    nodes = grouped._adjacency.labels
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
