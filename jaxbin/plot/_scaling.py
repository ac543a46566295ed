"""Measurements at several sizes, collapsed on one scaling function."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbin.analysis.scaling import distribution, exponents
from jaxbin.analysis.scaling.law import OF_TWO_STATES, Coefficients, Reading
from jaxbin.analysis.scaling.normal_form import Universal
from jaxbin.core.types import FilePath
from jaxbin.plot._legend import legend
from jaxbin.plot._style import axes, label_of, plain, sample_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame
    from xarray import Dataset

    from jaxbin.analysis.bifurcation.point import CriticalPoint
    from jaxbin.fitting.critical import CriticalFit


def collapse(
    data: CriticalFit | Dataset | DataFrame | FilePath,
    point: CriticalFit | CriticalPoint | None = None,
    quantity: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Rescale measurements by powers of the size, and draw the scaling function through them.

    Args:
        data: A sweep of `measure` or a table, as for `fit_critical_point`. Or the result of that
            call alone, to show the data that it fitted.
        point: A result of `fit_critical_point` or of `critical_point`.
        quantity: What to draw. By default it is the magnetization at a pitchfork and the density
            elsewhere, or else the first quantity that `data` has.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxbin as jb
        >>> ising, net = jb.models.Glauber(temperature=3.0), jb.Degrees.regular(4)
        >>> over = {"temperature": [2.6, 2.9, 3.2], "size": [100, 200]}
        >>> data = jb.sweep(jb.measure, ising, net, over=over, seed=0, runs=12, effort=0.1)
        >>> point = jb.critical_point(ising, net, "temperature", bracket=(1, 10))
        >>> ax = jb.plot.collapse(data, point, "binder")
    """
    # Fitting brings pandas and xarray, which other pictures need not wait for.
    from jaxbin.fitting.critical import CriticalFit

    if isinstance(data, CriticalFit):
        data, point = data.data, data if point is None else point
    if not hasattr(point, "parameter"):
        raise TypeError(
            f"point must be a result of fit_critical_point or critical_point, not {point!r:.80}."
        )
    return _draw(data, point, quantity, isinstance(point, CriticalFit), ax)


def _draw(data: Any, point: Any, quantity: str | None, fitted: bool, ax: Axes | None) -> Axes:
    from jaxbin.fitting.critical_law import POWERS
    from jaxbin.fitting.critical_table import measurements

    reading = _reading_of(point) if fitted else getattr(point, "_reading", Reading)()
    table = measurements(data, point.parameter, point.kind, quantity)
    quantity = table.columns[2]
    power = POWERS[quantity]
    is_free = fitted and point.scaling == "free"
    if (
        fitted
        and power
        and not ("upsilon" in point.exponents if is_free else "density" in point.amplitudes)
    ):
        raise ValueError(f"A fit of binder alone does not give the scale of the {quantity}.")
    powers = point.exponents if fitted else exponents(point.kind, point.order)
    shrink = power * (1 - powers["upsilon"]) - (power == 2) if power else 0.0
    centre = float(point.density) if quantity == "density" else 0.0

    ax = axes(ax)
    distance = (table[point.parameter] - float(point.value)) * table["size"] ** powers["window"]
    for index, (size, rows) in enumerate(table.groupby("size")):
        factor, error = size**shrink, rows.get(f"{quantity}_error")
        ax.errorbar(
            distance[rows.index],
            (rows[quantity] - centre) * factor,
            None if error is None else error * factor,
            label=f"$N$ = {size:,.0f}",
            **sample_style(index),
        )
    # With one node every power of the size is 1, so the law is the scaling function itself.
    smooth, law = np.linspace(distance.min(), distance.max(), 301), None
    if not is_free:
        form = _normal_form(point) if fitted else point
        smooth = _with_a_law(form, smooth)
        law = (
            getattr(distribution(form, form.value + smooth, 1, reading=reading), quantity) - centre
        )
    elif quantity in point._polynomials:
        law = np.polynomial.polynomial.polyval(smooth, point._polynomials[quantity])
        law = np.exp(law) * (1 - 2 * centre) if power else law
    if law is not None:
        label = f"{'fit' if fitted else 'theory'}, $N \\to \\infty$"
        ax.plot(smooth, law, color="0.45", linewidth=1, zorder=1, label=label)
    ax.set_xlabel(_scaled(plain(point.parameter), point.value, powers["window"]))
    ax.set_ylabel(_scaled(label_of(quantity), centre, shrink))
    legend(ax)
    return ax


def _normal_form(fit: Any) -> Coefficients:
    """A normal form that has the fitted amplitudes."""
    slope, width = fit.amplitudes["parameter"], fit.amplitudes.get("density", 1.0)
    steepness = fit.order + 1 - Universal(fit.kind, fit.order).noise_power
    linear, noise = slope * width ** (fit.order - 1), 2 * width**steepness
    return Coefficients(fit.kind, fit.order, fit.value, fit.density, linear, -1.0, noise)


def _reading_of(fit: CriticalFit) -> Reading:
    is_signed = fit.kind == "pitchfork" and fit.density == 0
    return Reading((-np.inf, np.inf), (0.0, 1.0)) if is_signed else OF_TWO_STATES


def _with_a_law(form: Any, distances: np.ndarray) -> np.ndarray:
    if form.kind != "saddle-node" or form.order % 2:
        return distances
    return distances[float(form.linear * form.nonlinear) * distances <= 0]


def _scaled(name: str, origin: Any, power: float) -> str:
    shifted = f"({name} {'−' if origin > 0 else '+'} {abs(origin):.5g})" if origin else name
    return f"{shifted} × $N^{{{power:.3g}}}$" if abs(power) > 1e-12 else shifted
