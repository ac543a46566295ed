"""New cases, or any other move, in time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxbin.core import checks
from jaxbin.core.flows import Flows, NamedMove, move_position
from jaxbin.plot._groups import shared_groups
from jaxbin.plot._shares import colour_key, draw_series
from jaxbin.plot._style import COLOURS, axes, label_of, mark_switches, plain, switches_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxbin.plot._types import ResultWithFlows


def flows(
    *results: ResultWithFlows,
    moves: NamedMove | Sequence[NamedMove] | None = None,
    population: float | None = None,
    group: Hashable | None = None,
    cumulative: bool = False,
    labels: list[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw new cases against time, with a colour for each move.

    The moves of each interval between two times are drawn at its end, and divided by its length. So
    daily times give daily cases. The theory is drawn as lines, and the mean of runs as points.

    Args:
        *results: Results of `solve` or `simulate`, with `flows=True`.
        moves: A move such as `("E", "I")`, or a list of them. By default, all that are ever made.
        population: The number of people, to draw counts. By default the moves are for each node.
        group: On `Groups`, the label of one group, to draw the moves within it.
        cumulative: Whether to draw all moves since time 0 instead.
        labels: A name for each result in the legend, in place of the closure's name.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxbin as jb
        >>> sir, net = jb.models.SIR(0.7), jb.Degrees.regular(4)
        >>> result = jb.solve(sir, net, range(20), initial=0.01, flows=True)
        >>> ax = jb.plot.flows(result, moves=("S", "I"), population=50_000)
    """
    if not results or any(getattr(result, "_flows", None) is None for result in results):
        raise TypeError("flows needs results of solve or simulate, made with flows=True.")
    cumulative = checks.flag("cumulative", cumulative)
    scale = 1.0 if population is None else float(checks.number("population", population, 1))
    place = None if group is None else shared_groups(results).index(group)
    every = [result.flows for result in results]
    known = list(dict.fromkeys(move for each in every for move in each))
    colours = {move: COLOURS[known.index(move) % len(COLOURS)] for move in _chosen(moves, every)}
    ax, key = axes(ax), {f"{old} → {new}": colour for (old, new), colour in colours.items()}
    for result, style in zip(results, colour_key(ax, key, results, labels), strict=True):
        found, ts = result.flows if cumulative else result.flows.by_interval, np.asarray(result.ts)
        ends = np.flatnonzero(np.isfinite(ts))
        lengths = np.ones(len(ends)) if cumulative else np.diff(ts[ends], prepend=0)
        ends, lengths = ends[lengths > 0], lengths[lengths > 0]
        if not ends.size:
            raise ValueError("flows needs results with a time above 0 that is not inf.")
        for move in filter(found.__contains__, colours):
            values = found[move] if place is None else found.by_group[move][:, place]
            values = scale * np.asarray(values)[..., ends] / lengths
            draw_series(ax, ts[ends], values, style | {"color": colours[move]})
    mark_switches(ax, switches_of(results))
    what = "moves" if population is not None else "moves per node"
    when = "since time 0" if cumulative else "in unit time"
    where = "" if group is None else f"\nin group {plain(group)}"
    ax.set(xlabel=label_of("time"), ylabel=f"{what} {when}{where}")
    return ax


def _chosen(moves: NamedMove | Sequence[NamedMove] | None, every: list[Flows]) -> list[NamedMove]:
    """The moves to draw. Each must be one of some result's."""
    if moves is None:
        made = [move for each in every for move, flow in each.items() if np.any(flow)]
        return made or list(every[0])
    are_several = isinstance(moves, list | tuple) and any(isinstance(m, tuple) for m in moves)
    chosen: list = list(moves) if are_several else [moves]
    for move in chosen:
        if not any(move in each for each in every):
            move_position(move, every[0]._states, every[0]._moves)  # which says what is wrong
    return chosen
