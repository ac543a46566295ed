"""Bifurcation diagrams, and the law of the density near a critical point."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbin.core import checks
from jaxbin.plot._legend import legend
from jaxbin.plot._style import axes, closure_label, closure_style, label_of, line_style, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxbin.analysis.bifurcation.continuation import Branch, Diagram
    from jaxbin.analysis.scaling import Distribution
    from jaxbin.closures.state import State

_MARKS = {"saddle-node": "D", "transcritical": "s", "pitchfork": "o", "absorbing": "v", "hopf": "*"}


def bifurcation(*diagrams: Diagram, quantity: str = "density", ax: Axes | None = None) -> Axes:
    """Draw bifurcation diagrams: stable branches thick, and unstable ones dotted.

    Args:
        *diagrams: Results of `continuation`.
        quantity: "density", "active_links", or the name of a state for its share.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxbin as jb
        >>> ising, net = jb.models.Glauber(temperature=2.0), jb.Degrees.regular(4)
        >>> ax = jb.plot.bifurcation(jb.continuation(ising, net, "field", bracket=(-1, 1)))
    """
    if not diagrams or not all(hasattr(diagram, "branches") for diagram in diagrams):
        raise TypeError("bifurcation needs one or more results of continuation.")
    states = [s for branch in diagrams[0].branches[:1] for s in branch.shares if isinstance(s, str)]
    quantity = checks.choice("quantity", quantity, ("density", "active_links", *states))
    is_share = quantity not in ("density", "active_links")

    def read(result: Branch | State) -> Any:
        return result.shares[quantity] if is_share else getattr(result, quantity)

    ax, any_unstable = axes(ax), False
    marks: dict[str, list[tuple[float, float]]] = {}
    for diagram in diagrams:
        style = closure_style(diagram.closure)
        ax.plot([], [], linewidth=2, label=closure_label(diagram.closure), **style)
        for branch in diagram.branches:
            y = read(branch)
            # A segment is stable if its far end is: a critical point closes the stretch before it.
            turns = np.flatnonzero(np.diff(branch.stable[1:].astype(int))) + 1
            for first, last in zip([0, *turns], [*turns, len(y) - 1], strict=True):
                stable = branch.stable[last]
                look = {"linewidth": 2} if stable else {"linewidth": 1, "linestyle": ":"}
                ax.plot(branch.values[first : last + 1], y[first : last + 1], **style | look)
                any_unstable |= not stable
        for point in diagram.critical_points:
            place = (float(point.value), float(read(point.state)))
            marks.setdefault(point.kind, []).append(place)
    if any_unstable:
        ax.plot([], [], ":", color="black", linewidth=1, label="unstable")
    for kind, places in marks.items():
        ax.plot(*np.transpose(places), _MARKS[kind], color="black", mfc="white", label=kind)
    ax.set(
        xlabel=label_of(diagrams[0].parameter),
        ylabel=plain(f"share of {quantity}") if is_share else label_of(quantity),
    )
    legend(ax)
    return ax


def distribution(
    law: Distribution, *, labels: list[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the probability distribution of the density near a critical point.

    Args:
        law: A result of `CriticalPoint.distribution`. Each value, size or time in it gets a curve.
        labels: A name for each curve in the legend.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxbin as jb
        >>> ising, net = jb.models.Glauber(temperature=2.0), jb.Degrees.regular(4)
        >>> point = jb.critical_point(ising, net, "temperature", bracket=(1, 10))
        >>> law = point.distribution([2.85, 3.0], size=10_000)
        >>> ax = jb.plot.distribution(law, labels=["ordered", "disordered"])
    """
    if not hasattr(law, "probability"):
        raise TypeError(
            f"distribution needs a critical point's distribution, not {type(law).__name__}."
        )
    grids, densities = (np.reshape(a, (-1, np.shape(a)[-1])) for a in (law.grid, law.probability))
    if labels is None and law.ts is not None:
        names = [f"$t$ = {t:g}" for t in np.asarray(law.ts)]
    else:
        names = [plain(label) for label in labels or [""] * len(grids)]
    if len(names) != len(grids):
        raise ValueError(f"labels must have one entry for each of the {len(grids)} curves.")
    ax = axes(ax)
    for index, (grid, density) in enumerate(zip(grids, densities, strict=True)):
        ax.plot(grid, density, label=names[index], **line_style(index))
    ax.set(xlabel=label_of("density"), ylabel="probability density")
    legend(ax)
    return ax
