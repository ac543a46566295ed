"""Phase diagrams."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbin.plot._legend import legend
from jaxbin.plot._style import COLOURS, axes, closure_label, closure_style, label_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxbin.analysis.bifurcation.phases import PhaseDiagram

_KINDS = ("pitchfork", "saddle-node", "absorbing", "transcritical", "hopf")
_MARKS = {"tricritical": "o", "cusp": "D"}


def phase_diagram(*diagrams: PhaseDiagram, ax: Axes | None = None) -> Axes:
    """Draw phase diagrams: continuous transitions solid, and those with a jump dashed.

    The first parameter goes along the horizontal axis. One diagram has a colour for each kind of
    line, and several have one for each closure.

    Args:
        *diagrams: Results of `jaxbin.phase_diagram`, all in the same two parameters.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxbin as jb
        >>> ising, net = jb.models.Glauber(temperature=2.0), jb.Degrees.regular(4)
        >>> diagram = jb.phase_diagram(ising, net, {"field": (-1, 1), "temperature": (1.5, 3.5)})
        >>> ax = jb.plot.phase_diagram(diagram)
    """
    if not diagrams or not all(hasattr(diagram, "brackets") for diagram in diagrams):
        raise TypeError("plot.phase_diagram needs one or more results of jaxbin.phase_diagram.")
    if any(set(diagram.brackets) != set(diagrams[0].brackets) for diagram in diagrams):
        raise ValueError("The diagrams are in different parameters. Draw each on axes of its own.")
    (across, up), ax = diagrams[0].brackets, axes(ax)
    named: set[str] = set()

    def draw(x: Any, y: Any, label: str, **look: Any) -> None:
        ax.plot(x, y, label=None if label in named else label, **look)
        named.add(label)

    for diagram in diagrams:
        for line in diagram.lines:
            colour, closure = COLOURS[_KINDS.index(line.kind)], ""
            if len(diagrams) > 1:
                colour = closure_style(diagram.closure)["color"]
                closure = f"{closure_label(diagram.closure)}: "
            jumps = line.jumps[1:] | line.jumps[:-1]  # for each segment
            turns = np.flatnonzero(np.diff(jumps)) + 1
            for first, last in zip([0, *turns], [*turns, len(jumps)], strict=True):
                x, y = (line.values[name][first : last + 1] for name in (across, up))
                note = ", with a jump" * bool(jumps[first] and line.kind != "saddle-node")
                look = {"linestyle": "--" if jumps[first] else "-", "linewidth": 1.6}
                draw(x, y, closure + line.kind + note, color=colour, **look)
    for point in (point for diagram in diagrams for point in diagram.points):
        look = {"marker": _MARKS[point.kind], "linestyle": "none", "mfc": "white", "zorder": 3}
        draw(point.values[across], point.values[up], point.kind, color="black", **look)
    for name, set_limits in ((across, ax.set_xlim), (up, ax.set_ylim)):
        ends = [end for diagram in diagrams for end in diagram.brackets[name]]
        set_limits(min(ends), max(ends))
    ax.set(xlabel=label_of(across), ylabel=label_of(up))
    return legend(ax)
