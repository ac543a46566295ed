"""The densities by group."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxbin.core import checks
from jaxbin.networks.groups import Groups
from jaxbin.plot._legend import legend
from jaxbin.plot._shares import colour_key, draw_series, looks
from jaxbin.plot._style import COLOURS, axes, label_of, mark_switches, plain, switches_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxbin.plot._types import ResultOnGroups, SharesInTime

_MOST_NAMED_TICKS = 30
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
    network = shared_groups(results)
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
        values, when = density_at(result, time)
        if "marker" not in style and (not numeric or network._by == "node"):
            style = {"marker": "_", "markersize": 12, "linestyle": "none"}
        look: Any = style | {"color": COLOURS[index % len(COLOURS)]}
        ax.plot(places, values[chosen], label=name, **look)
    if not numeric and len(names) <= _MOST_NAMED_TICKS:
        ax.set_xticks(places, list(map(plain, names)), rotation=90 * (len(names) > 6))
    ax.set(xlabel=plain(network._by or "group"), ylabel=f"density in the group{when}")
    legend(ax)
    return ax


def shared_groups(results: Sequence[Any]) -> Groups:
    """The `Groups` that all these results are on."""
    found = [getattr(result, "_groups", None) for result in results]
    if not found or None in found:
        raise TypeError("This picture needs results on jaxbin.Groups(graph, by=...).")
    if len(set(found)) > 1:
        raise ValueError("The results are on different Groups. Draw each on axes of its own.")
    return found[0]  # type: ignore[return-value]


def density_at(result: Any, time: float | None) -> tuple[np.ndarray, str]:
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
