"""Sweeps along a parameter."""

from __future__ import annotations

import itertools
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbin.core import checks
from jaxbin.plot._legend import legend
from jaxbin.plot._style import (
    axes,
    closure_label,
    closure_style,
    label_of,
    line_style,
    mark_switches,
    plain,
    sample_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_WITH_CLOSURE = ("solve", "steady_state", "fluctuations", "critical_point")


def curves(
    *sweeps: Dataset,
    quantity: str = "density",
    along: str | None = None,
    size: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw sweeps along a parameter: the theory as lines, and measurements as points with errors.

    Args:
        *sweeps: Results of `sweep`. Each value of their other dimensions gets a curve of its own.
        quantity: The variable to draw.
        along: The dimension on the horizontal axis. By default, the first numeric one.
        size: A number of nodes. With it, the 1/`size` correction is added where a sweep has one.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxbin as jb
        >>> sis, net = jb.models.SIS(0.7), jb.Degrees.regular(4)
        >>> over = {"infection": [0.5, 1, 2]}
        >>> data = jb.sweep(jb.steady_state, sis, net, over=over, initial=0.5, closure="mf")
        >>> ax = jb.plot.curves(data)
    """
    for data in sweeps:
        if not hasattr(data, "data_vars"):
            raise TypeError(f"curves needs results of sweep, not {type(data).__name__}.")
        checks.choice("quantity", quantity, map(str, data.data_vars))
        numeric = [str(dim) for dim in data[quantity].dims if data[dim].dtype.kind in "iuf"]
        along = checks.choice(
            "along", next(iter(numeric), None) if along is None else along, numeric
        )
    if size is not None and not any(f"{quantity}_correction" in data for data in sweeps):
        raise ValueError(f"size= needs a sweep with {quantity}_correction, as from fluctuations.")
    ax = axes(ax)
    # With no theory to guide the eye, lines through the points show where the sizes cross.
    joined = all(f"{quantity}_error" in data for data in sweeps)
    for data in sweeps:
        others = [dim for dim in data[quantity].dims if dim != along]
        for index, place in enumerate(itertools.product(*(range(data.sizes[d]) for d in others))):
            curve = data.isel(dict(zip(others, place, strict=True)))
            _draw(ax, curve, quantity, size, others, index, joined and bool(others))
    if along == "ts":
        mark_switches(ax, [time for data in sweeps for time in _shared_switches(data)])
    ax.set(xlabel=label_of(str(along)), ylabel=label_of(quantity))
    legend(ax)
    return ax


def _shared_switches(data: Any) -> list[float]:
    """The times of the schedules in a sweep's record, less those that it sweeps."""
    return [
        time
        for name, value in json.loads(data.attrs.get("parameters", "{}")).items()
        if isinstance(value, dict) and isinstance(value.get("times"), list)
        for place, time in enumerate(value["times"])
        if f"{name}.times[{place}]" not in data.coords and 0 < time < data["ts"].max()
    ]


def _closure(curve: Any) -> str | None:
    if "closure" in curve.coords:
        return str(curve["closure"].item())
    closed = curve.attrs.get("analysis") in [f"jaxbin.{name}" for name in _WITH_CLOSURE]
    on_links = curve.attrs.get("network", "").startswith(("Links(", "Groups(Links("))
    given = json.loads(curve.attrs.get("options", "{}")).get("closure")
    return given or (("pa" if on_links else "ame") if closed else None)


def _draw(
    ax: "Axes", curve: Any, quantity: str, size: Any, others: list, index: int, joined: bool
) -> None:
    x, y = curve[curve[quantity].dims[0]].to_numpy(), curve[quantity].to_numpy()
    notes = [_note(dim, curve[dim].item()) for dim in others if dim != "closure"]
    if f"{quantity}_error" in curve:
        label = ", ".join(["simulation", *notes])
        style = sample_style(len(ax.containers))
        style |= {"linestyle": "-", "linewidth": 0.8} if joined else {}
        ax.errorbar(x, y, curve[f"{quantity}_error"].to_numpy(), label=label, **style)
        return
    closure = _closure(curve)
    style = line_style(len(ax.lines)) if closure is None else closure_style(closure)
    if notes and closure is not None:
        style["linestyle"] = line_style(index)["linestyle"]
    names = [] if closure is None else [closure_label(closure)]
    if size is not None and f"{quantity}_correction" in curve:
        y = y + curve[f"{quantity}_correction"].to_numpy() / size
        notes.append(_note("size", size))
        style["linestyle"] = line_style(1 + len(ax.lines) % 6)["linestyle"]
    ax.plot(x, y, label=", ".join(names + notes), **style)


def _note(name: str, value: Any) -> str:
    if name == "size":
        return f"$N$ = {value:,.0f}"
    return plain(
        f"{name} = {value:g}" if isinstance(value, float | np.floating) else f"{name} = {value}"
    )
