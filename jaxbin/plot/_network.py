"""The graph itself, with its nodes coloured by their state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbin.core import checks
from jaxbin.core.types import Numbers
from jaxbin.networks.groups import Groups
from jaxbin.networks.links import Links, links_of
from jaxbin.networks.types import Node
from jaxbin.plot._groups import density_at, shared_groups
from jaxbin.plot._style import COLOURS, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxbin.networks.adjacency import Adjacency
    from jaxbin.plot._types import ResultOnGroups

_LARGEST_LAYOUT = 10_000
_WIDEST, _THINNEST = 3.0, 0.3
_GREY = "0.7"


def network(
    result: ResultOnGroups | Links,
    *,
    time: float | None = None,
    positions: Mapping[Node, Numbers] | None = None,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the graph, and colour each node by its probability of being in the observed state.

    That probability is the density of the node's group: with weights as `observed`, its mean
    weight. Use `Groups(graph, by="node")` to see it differ from node to node.

    On `Links`, a line's width is in proportion to its weight, or to its mean over time. A negative
    one is dashed, a directed one has an arrow, and each of a few layers has a colour.

    Args:
        result: A result of any analysis on `Groups`; or `Links` alone, to draw them with no states.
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
    if isinstance(result, Links) and not (time is None and limits is None):
        raise ValueError("time and limits apply to a result, and Links alone have no states.")
    drawn: Groups | Links = result if isinstance(result, Links) else shared_groups([result])
    values, when = (None, "") if isinstance(result, Links) else density_at(result, time)
    graph = drawn._simple if isinstance(drawn, Links) else drawn._adjacency
    points, ax = _points(graph, positions), axes(ax)
    if links := links_of(drawn):
        _draw_links(ax, points, links)
    else:
        ends = np.stack(
            [np.repeat(np.arange(len(points)), np.diff(graph.indptr)), graph.indices], 1
        )
        _draw_lines(ax, points[ends[ends[:, 0] < ends[:, 1]]], colors=_GREY, linewidths=0.4)
    size = np.clip(4000 / len(points), 4, 90)
    if values is None or isinstance(drawn, Links):
        ax.scatter(*points.T, size, "0.25", lw=0, zorder=2)  # type: ignore[call-arg, misc]
    else:
        values = values[drawn._of_node]
        order, (low, high) = np.argsort(values), limits or (min(values.min(), 0), values.max() or 1)
        x, y = points[order].T
        dots = ax.scatter(x, y, size, values[order], vmin=low, vmax=high, lw=0, zorder=2)
        observed = getattr(result, "_observed", 1)
        is_chance = isinstance(observed, int) or set(observed) <= {0, 1}
        label = ("probability" if is_chance else "mean weight") + when
        ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _draw_lines(ax: Axes, lines: Any, **style: Any) -> None:
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection(lines, zorder=1, **style))


def _draw_links(ax: Axes, points: np.ndarray, links: Links) -> None:
    """Links between the same two nodes lie side by side."""
    from matplotlib.lines import Line2D

    rows = links._merged[links._merged.weights != 0]
    if not len(rows):
        return
    sizes, named = np.abs(rows.weights), 0 < len(links._layers) <= len(COLOURS)
    widths = np.maximum(_WIDEST * sizes / sizes.max(), _THINNEST) if np.ptp(sizes) else 0.6
    colours = [COLOURS[layer] if named else _GREY for layer in rows.layers]
    starts, steps = points[rows.sources], points[rows.targets] - points[rows.sources]
    along = steps / np.maximum(np.hypot(*steps.T), 1e-300)[:, None]
    middle = -0.5 if links.directed else (max(len(links._layers), 1) - 1) / 2
    aside = 0.008 * np.ptp(points) * (rows.layers * named - middle * (named or links.directed))
    starts = starts + aside[:, None] * along[:, ::-1] * [1, -1]
    dashes = ["--" if weight < 0 else "-" for weight in rows.weights]
    lines = np.stack([starts, starts + steps], 1)
    _draw_lines(ax, lines, colors=colours, linewidths=widths, linestyles=dashes)
    if links.directed:
        heads: Any = {
            "headwidth": 4,
            "headlength": 5,
            "headaxislength": 5,
            "width": 0.004,
            "scale": 50,
        }
        ax.quiver(
            *(starts + 0.7 * steps).T, *along.T, color=colours, pivot="tip", zorder=1, **heads
        )
    if named:
        below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
        keys = [Line2D([], [], color=colour) for colour in COLOURS[: len(links._layers)]]
        ax.legend(keys, list(map(plain, links._layers)), frameon=False, ncols=4, **below)


def _points(graph: Adjacency, positions: Mapping[Node, Numbers] | None) -> np.ndarray:
    import networkx as nx

    from jaxbin.networks.adjacency import as_simple_graph

    nodes: Any = graph.labels
    if positions is None and len(nodes) > _LARGEST_LAYOUT:
        raise ValueError(
            f"A spring layout of {len(nodes):,} nodes takes too long. Pass positions=."
        )
    if positions is None:
        positions = nx.spring_layout(as_simple_graph(graph, progress=False), seed=0)
    if missing := [node for node in nodes if node not in positions]:
        raise ValueError(f"positions has no point for the node {missing[0]!r}.")
    points = checks.floats("positions", [positions[node] for node in nodes])
    if points.shape != (len(nodes), 2):
        raise ValueError("positions must give each node two coordinates.")
    return points
