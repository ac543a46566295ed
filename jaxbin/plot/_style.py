"""What all pictures share: axes, labels, and one look for each closure."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 1)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
MOST_MARKERS = 30

# From Paul Tol's palettes. The usual closures have none of these.
_SAMPLE_COLOURS = ("black", "#AA3377", "#DDAA33", "#33BBEE", "#332288", "#999933", "#888888")
_MOST_SWITCH_LINES = 20
_CLOSURES = ("ame", "pa", "hmf", "mf")
_QUANTITIES = {
    "density": "density $m$",
    "active_links": r"active links $\rho$",
    "susceptibility": r"susceptibility $\chi$",
    "magnetization": "magnetization",
    "binder": "Binder cumulant",
    "time": "time $t$",
    "size": "size $N$",
}


def axes(ax: "Axes | None") -> "Axes":
    """The user's axes, or new ones."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(5.5, 3.8), layout="constrained")[1]


def plain(text: Any) -> str:
    """A user's text, so that matplotlib draws it as written and keeps it in legends."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def label_of(name: str) -> str:
    """The axis label for a quantity or a parameter."""
    return _QUANTITIES.get(name) or plain(name.replace("_", " "))


def line_style(index: int) -> dict[str, Any]:
    """The look of the `index`-th curve: its own colour and its own dashes."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def marker_style(index: int) -> dict[str, Any]:
    """The look of the `index`-th set of points: its own colour and its own shape."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4.5,
        "markerfacecolor": "none",
        "linestyle": "none",
    }


def closure_style(closure: str) -> dict[str, Any]:
    """The look that a closure has in every picture. Moment closures differ in their dashes."""
    if closure in _CLOSURES:
        return line_style(_CLOSURES.index(closure))
    if closure == "full":
        return line_style(5)
    order = int("".join(filter(str.isdigit, closure)) or 0)
    return {"color": COLOURS[4], "linestyle": DASHES[4 + order % 3]}


def closure_label(closure: str) -> str:
    """A closure's name in a legend."""
    return closure.upper() if closure in _CLOSURES else plain(closure)


def source_of(result: Any) -> str:
    """Where sampled runs come from, in a legend."""
    kind = "Langevin" if hasattr(result, "closure") else "simulation"
    return f"{kind}, $N$ = {float(result.size):,.0f}"


def sample_style(index: int, closure: str | None = None) -> dict[str, Any]:
    """The look of the `index`-th set of sampled points, such as those of one size.

    The first is black, or has the colour of its closure. The rest have colours of their own.
    """
    colour = _SAMPLE_COLOURS[index % len(_SAMPLE_COLOURS)]
    if closure is not None and index == 0:
        colour = closure_style(closure)["color"]
    return marker_style(index) | {"color": colour, "elinewidth": 0.8, "markeredgewidth": 1.0}


def variance_of(quantity: str) -> str:
    """The name of N times the variance of a quantity."""
    return "susceptibility" if quantity == "density" else f"{quantity}_variance"


def switches_of(results: Iterable[Any]) -> list[float]:
    """The times at which the schedules behind these results switch, while they last."""
    return [
        float(time)
        for result in results
        if (switches := getattr(result, "_switches", None)) is not None
        for time in switches
        if 0 < time < result.ts[-1]
    ]


def mark_switches(ax: "Axes", times: Iterable[float]) -> None:
    """A dotted line at each time that has none yet. Many get a tick at the top edge instead."""
    marked = {
        float(np.ravel(line.get_xdata())[0]) for line in ax.lines if line.get_gid() == "switch"
    }
    distinct = set(times)
    look: Any = {"color": "0.5", "linewidth": 0.8, "zorder": 1, "gid": "switch"}
    look |= {"linestyle": ":"} if len(distinct) <= _MOST_SWITCH_LINES else {"ymin": 0.98}
    for time in sorted(distinct - marked):
        ax.axvline(time, **look)
