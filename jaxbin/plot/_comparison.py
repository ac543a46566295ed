"""The picture that `jaxbin compare` saves."""

import dataclasses
from typing import Any

from jaxbin.core.result import summarise
from jaxbin.models._base import Model
from jaxbin.models._multistate import MultiStateModel
from jaxbin.models._schedule import is_schedule
from jaxbin.plot._series import series
from jaxbin.plot._shares import shares
from jaxbin.plot._style import line_style, plain


def panel_count(comparison: Any) -> int:
    """Three, and one more each for named states and for groups."""
    return 3 + isinstance(comparison.model, MultiStateModel) + bool(comparison.grouped)


def draw_comparison(comparison: Any, figure: Any, network_name: str) -> None:
    """Means with one standard deviation of a single run, the susceptibility, and named states."""
    results = (*comparison.theory.values(), comparison.simulation)
    named = isinstance(comparison.model, MultiStateModel)
    panels = figure.subplots(1, panel_count(comparison))
    if grouped := comparison.grouped:
        rows = {"degrees alone": comparison.theory.get("ame")} | grouped
        rows = {name: found for name, found in rows.items() if found is not None}
        for index, (name, found) in enumerate(rows.items()):
            panels[-1].plot(found.ts, found.density, label=plain(name), **line_style(index))
        series(comparison.simulation, ax=panels[-1])
        title = "AME, by what it knows of the network" if comparison.structure else "by node"
        panels[-1].set_title(title, fontsize="medium")
        panels = panels[:-1]
    if named:
        shares(*results[:-1][:1], comparison.simulation, ax=panels[0])
        panels = panels[1:]
    for ax, quantity in zip(panels, ("density", "active_links", "susceptibility"), strict=True):
        series(*results, quantity=quantity, size=comparison.simulation.size, ax=ax)
    for ax in panels[1:]:
        ax.get_legend().remove()
    for ax in panels[:2]:
        ax.set_title("mean ± one standard deviation of a run", fontsize="medium")
    panels[2].set_title("$N$ × variance of the density", fontsize="medium")
    figure.suptitle(plain(f"{_in_words(comparison.model)} on {network_name}"))


def _in_words(model: Model) -> str:
    """Such as "SIS with infection 0.7, recovery 1". What is switched off by default is left out."""
    terms = [
        f"{field.name} {_value_in_words(value)}"
        for field in dataclasses.fields(model)
        if (value := getattr(model, field.name)) is not None
        if field.default != 0 or is_schedule(value) or value != 0
    ]
    return type(model).__name__ + (f" with {', '.join(terms)}," if terms else "")


def _value_in_words(value: Any) -> str:
    if is_schedule(value):
        return " → ".join(map(summarise, value.values))
    return summarise(value)
