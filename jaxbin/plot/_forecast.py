"""Counts, their fit, and its forecast."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbin.core import checks
from jaxbin.core.notices import first_few
from jaxbin.models._timetable import schedules_in
from jaxbin.plot._legend import legend
from jaxbin.plot._style import COLOURS, axes, label_of, mark_switches, marker_style, plain

if TYPE_CHECKING:
    from jaxtyping import Array
    from matplotlib.axes import Axes

    from jaxbin.fitting.counts.clock import TimesOrDates
    from jaxbin.fitting.counts.counts import Counts
    from jaxbin.fitting.counts.forecast import Forecast
    from jaxbin.fitting.fit import Fit

_TALLEST = 4


def forecast(
    fit: Fit,
    later: TimesOrDates | None = None,
    *,
    level: float = 0.95,
    groups: Sequence[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw counts as points, their fit as a line in its band, and any forecast as a dashed one.

    Args:
        fit: A result of `fit` to `Counts`.
        later: The times or dates to forecast, as in `fit.predict`.
        level: The chance that a band holds a count.
        groups: For counts by group, the labels of those to draw. By default all, up to seven.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxbin as jb
        >>> cases = jb.Counts([1, 2, 3], [90, 140, 210], of=("S", "I"), population=5000)
        >>> sir, net = jb.models.SIR(infection=1), jb.Degrees.regular(4)
        >>> fit = jb.fit(sir, net, cases, free="infection", initial=0.01)
        >>> ax = jb.plot.forecast(fit, later=[4, 5])
    """
    if (forecaster := getattr(fit, "_forecaster", None)) is None:
        raise TypeError(f"forecast needs a result of fit to Counts, not {fit!r:.80}.")
    data, columns = forecaster.data, _columns(forecaster.expected.labels, groups)
    parts = {"fit": fit.predict(level=level)}
    parts |= {} if later is None else {"forecast": fit.predict(later, level=level)}
    ax = axes(ax)
    for index, (name, column) in enumerate(columns.items()):
        look: dict[str, Any] = (
            marker_style(index) | {"markersize": 3.5} | ({} if name else {"color": "black"})
        )
        ax.plot(_abscissae(data), _series(data.counts, column), label=name or "counts", **look)
        for part, found in parts.items():
            _draw(ax, found, column, index, part, is_named=index == 0)
    end = max(found.ts[-1] for found in parts.values())
    switches = [t for each in schedules_in(fit.model).values() for t in each.times if 0 < t < end]
    _time_axis(ax, data, np.array(switches, float))
    counted = "{} → {}".format(*data.of) if data._of_moves else f"in the state {data.of}"
    # A band that the data leave wide open must not flatten them.
    drawn = [data.counts, *(found.mean for found in parts.values())]
    highest = max(
        np.nanmax(_series(y, column), initial=1) for y in drawn for column in columns.values()
    )
    ax.set(ylabel=plain(f"counted {counted}"), ylim=(0, min(ax.get_ylim()[1], _TALLEST * highest)))
    return legend(ax)


def _columns(
    labels: Sequence[Hashable] | None, chosen: Sequence[Hashable] | None
) -> dict[str, int]:
    """The name of each series to draw, and its place."""
    if labels is None:
        if chosen is not None:
            raise ValueError("groups= applies only to counts by group.")
        return {"": 0}
    if chosen is None and len(labels) > len(COLOURS):
        raise ValueError(f"Pick among these {len(labels):,} with groups=: {first_few(labels)}.")
    chosen = labels if chosen is None else [chosen] if isinstance(chosen, str) else chosen
    for label in (label for label in chosen if label not in labels):
        hint = checks.suggestion(label, labels)
        raise ValueError(f"No series has the label {label!r}.{hint} They are {first_few(labels)}.")
    return {plain(label) or " ": labels.index(label) for label in chosen}


def _series(values: Array | np.ndarray, column: int) -> np.ndarray:
    return np.reshape(values, (len(values), -1))[:, column]


def _abscissae(result: Counts | Forecast) -> np.ndarray:
    return result.ts if result.dates is None else result.dates.to_numpy()


def _draw(ax: Axes, found: Forecast, column: int, index: int, part: str, is_named: bool) -> None:
    x, colour, is_fit = _abscissae(found), COLOURS[index % len(COLOURS)], part == "fit"
    mean, low, high = (_series(values, column) for values in (found.mean, found.low, found.high))
    band = f"{100 * found.level:g}% band" if is_named and is_fit else None
    style = "-" if is_fit else "--" if x.size > 1 else "x"
    ax.plot(x, mean, style, color=colour, label=part if is_named else None)
    ax.fill_between(x, low, high, color=colour, alpha=0.18, lw=3 * (x.size == 1), label=band)


def _time_axis(ax: Axes, data: Counts, switches: np.ndarray) -> None:
    from matplotlib import dates

    if (days := data._clock.dates(switches)) is None:
        mark_switches(ax, switches)
        ax.set(xlabel=label_of("time"))
        return
    mark_switches(ax, dates.date2num(days.to_numpy()))
    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
