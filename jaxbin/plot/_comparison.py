"""The picture that `jaxbin compare` saves."""

from typing import Any

from jaxbin.models._multistate import MultiStateModel
from jaxbin.plot._series import series
from jaxbin.plot._shares import shares
from jaxbin.plot._style import plain


def draw_comparison(comparison: Any, figure: Any, network_name: str) -> None:
    """Means with one standard deviation of a single run, the susceptibility, and named states."""
    results = (*comparison.theory.values(), comparison.simulation)
    named = isinstance(comparison.model, MultiStateModel)
    panels = figure.subplots(1, 3 + named)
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
    figure.suptitle(plain(f"{comparison.model!r} on {network_name}"))
