"""The share of every state in time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbin.core import checks
from jaxbin.plot._style import (
    COLOURS,
    MOST_MARKERS,
    axes,
    closure_label,
    label_of,
    line_style,
    marker_style,
    plain,
    source_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def shares(
    *results: Any,
    states: list[Any] | None = None,
    labels: list[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A colour for each state: theory as lines, and the mean of runs as points with its error.

    Args:
        results: Of `solve`, `fluctuations` in time, `simulate` or `langevin`.
        states: The states to draw; by default, all.
        labels: One for each result, in place of the closure's name.
        ax: The axes to draw on; by default, new ones.
    """
    for result in results:
        if getattr(result, "ts", None) is None or not hasattr(result, "shares"):
            raise TypeError(
                f"shares needs results with times and shares, not {type(result).__name__}."
            )
    if labels is not None and len(labels) != len(results):
        raise ValueError(f"labels must have one entry for each of the {len(results)} results.")
    known = list(dict.fromkeys(str(state) for result in results for state in result.shares))
    shown = [checks.choice("state", str(state), known) for state in states or known]
    colours, ax = {state: COLOURS[known.index(state) % len(COLOURS)] for state in shown}, axes(ax)
    for state, colour in colours.items():
        ax.fill([], [], color=colour, label=plain(state))
    kinds = [np.ndim(result.density) == 2 for result in results]
    for index, (result, sampled) in enumerate(zip(results, kinds, strict=True)):
        style = (marker_style if sampled else line_style)(kinds[:index].count(sampled))
        name = source_of(result) if sampled else closure_label(result.closure)
        key: Any = style | {"color": "black"}
        ax.plot([], [], label=name if labels is None else plain(labels[index]), **key)
        for state, values in result.shares.items():
            if str(state) in colours:
                _draw(ax, result.ts, np.asarray(values), style | {"color": colours[str(state)]})
    ax.set(xlabel=label_of("time"), ylabel="share of the nodes")
    # Some state is nearly everywhere in the picture, so the legend goes above it.
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def _draw(ax: "Axes", ts: Any, values: np.ndarray, style: dict[str, Any]) -> None:
    if values.ndim == 1:
        ax.plot(ts, values, zorder=3, **style)
        return
    bars = values.std(0, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else None
    every = -(-len(ts) // MOST_MARKERS)
    ax.errorbar(ts, values.mean(0), bars, markevery=every, errorevery=every, **style)
