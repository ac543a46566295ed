"""A critical point from measurements alone, by finite-size scaling."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
import optax
import pandas as pd

from jaxbin.analysis.scaling.normal_form import Universal
from jaxbin.core import checks
from jaxbin.core.forks import require_not_forked
from jaxbin.core.notices import warn
from jaxbin.core.result import ADDED, Result
from jaxbin.core.types import FilePath
from jaxbin.fitting import critical_free
from jaxbin.fitting.critical_estimate import (
    Estimate,
    ScalingProblem,
    estimate,
    goodness,
)
from jaxbin.fitting.critical_law import (
    POWERS,
    Scalar,
)
from jaxbin.fitting.critical_setup import Setup, free_law, mean_field_law
from jaxbin.fitting.critical_table import measurements
from jaxbin.fitting.optimizers import as_optimizer

if TYPE_CHECKING:
    from xarray import Dataset

_ORDERS = {"pitchfork": 3, "absorbing": 2}
_POOR_FIT = 1e-4
_TRY_FREE = " On a lattice or with hubs the mean-field law does not hold: pass scaling='free'."


class CriticalFit(Result):
    """What `fit_critical_point` returns. `plot.collapse` draws it.

    The mean-field law is the universal scaling function y(x), with x = A·(parameter −
    value)·N^window. The density differs from the critical one by B·N^(upsilon − 1)·y. The free law
    has the same powers of N, and a function of its own for each quantity.

    Attributes:
        parameter: The name of what was varied.
        kind: "pitchfork" or "absorbing".
        value: The critical value of the parameter.
        error: Its standard error, which includes what the scaling law leaves out.
        density: The density at the transition.
        amplitudes: A as "parameter", and B as "density". The free law has none.
        exponents: The critical exponents, fitted or mean-field. The free law adds "beta_over_nu"
            and "gamma_over_nu". With a `dimension`, "nu" is that of the length.
        errors: The errors of the fitted amplitudes and exponents, by name.
        reduced_chi_squared: The misfit for each degree of freedom. None for data without errors.
        p_value: The chance of so large a misfit if the law is exact. None for data without errors.
        corrected: Whether the leading correction to scaling was fitted.
        converged: Whether the search reached a minimum.
        bracketed: Whether `value` lies within the range of the data.
        data: The points that were used.
        scaling: "mean-field" or "free".
    """

    parameter: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    value: float
    error: float
    density: float
    amplitudes: dict[str, float]
    exponents: dict[str, float]
    errors: dict[str, float]
    reduced_chi_squared: float | None
    p_value: float | None
    corrected: bool
    converged: bool
    bracketed: bool
    data: pd.DataFrame = eqx.field(repr=False)
    scaling: str = eqx.field(static=True, default="mean-field", repr=False, metadata=ADDED)
    # Of the free law, for N = 1: each quantity's polynomial in (parameter − value)·N^window.
    _polynomials: dict[str, np.ndarray] | None = eqx.field(default=None, repr=False, metadata=ADDED)

    @property
    def order(self) -> int:
        return _ORDERS[self.kind]


@checks.check_keywords
def fit_critical_point(
    data: Dataset | pd.DataFrame | FilePath,
    parameter: str,
    *,
    kind: str,
    scaling: str = "mean-field",
    dimension: float | None = None,
    quantities: str | Iterable[str] | None = None,
    exponents: bool = False,
    correction: bool | None = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
) -> CriticalFit:
    """Find a critical point from measurements at several sizes, by finite-size scaling.

    It needs no model, no network and no starting guess. A warning says so if the fit did not
    converge, is poor, or lies outside the data.

    Args:
        data: A sweep of `measure` over `parameter` and `size`, or the path of its file. Or a table,
            as a DataFrame or a path, with those two columns, any of the quantities, and if possible
            their errors, such as `binder_error`. It needs at least three values of the parameter
            and two sizes.
        parameter: The name of what was varied.
        kind: "pitchfork" for a transition like the Ising model's, or "absorbing" for one like an
            epidemic threshold.
        scaling: "mean-field" fits the scaling functions of random networks. "free" assumes no
            universality class, and fits the functions and the exponents too. Use it on lattices and
            on networks with hubs.
        dimension: With `scaling="free"`, that of the lattice. The exponent "nu" then refers to its
            length L = N^(1/`dimension`), and not to N.
        quantities: Which to fit. At a pitchfork they are "magnetization",
            "magnetic_susceptibility", "binder" and "susceptibility"; at an absorbing point,
            "density" and "susceptibility". By default, all that `data` has.
        exponents: Whether to fit the exponents too. By default they are the mean-field ones,
            unless `scaling` is "free".
        correction: Whether to fit the leading correction to scaling, of relative order 1/√N, or
            1/L with a `dimension`. By default it is fitted if the data show it clearly.
        optimizer: Any optax optimiser, such as `optax.lbfgs()` or `optax.adam(0.1)`. By default,
            damped Gauss–Newton steps.

    Returns:
        A `CriticalFit`, with the critical `value` and its `error`.

    Example:
        The exact value for this model is 2.885:

        >>> import jaxbin as jb
        >>> ising, net = jb.models.Glauber(temperature=3.0), jb.Degrees.regular(4)
        >>> over = {"temperature": [2.6, 2.75, 2.9, 3.05, 3.2], "size": [100, 200, 400]}
        >>> data = jb.sweep(jb.measure, ising, net, over=over, seed=0, runs=12, effort=0.1)
        >>> result = jb.fit_critical_point(data, "temperature", kind="pitchfork")
        >>> print(f"{result.value:.1f}")
        2.9
    """
    require_not_forked()
    form = Universal(kind, _ORDERS[checks.choice("kind", kind, _ORDERS)])
    is_free = checks.choice("scaling", scaling, ("mean-field", "free")) == "free"
    if dimension is not None:
        dimension = float(checks.number("dimension", dimension, 0, strict=True))
        if not is_free:
            raise ValueError("dimension applies only with scaling='free'. Pass that too.")
    table = measurements(data, parameter, kind, quantities)
    names = _independent([name for name in table.columns[2:] if name in POWERS], quantities)
    exponents = checks.flag("exponents", exponents)
    correction = None if correction is None else checks.flag("correction", correction)
    density, errors = _critical_density(table, kind), _errors(table, names)
    observed = np.where(np.equal(names, "density") & (density == 1), 1 - table[names], table[names])
    if is_free:
        setup = free_law(table, tuple(names), observed, errors, dimension)
    else:
        # The law is written for a density that is half the order parameter, plus a constant.
        units = np.where(np.equal(names, "susceptibility") & table.attrs["signed"], 0.25, 1.0)
        observed, errors = observed * units, None if errors is None else errors * units
        setup = mean_field_law(table, form, tuple(names), observed, exponents)
    problem = ScalingProblem(setup.law, observed, errors, as_optimizer(optimizer))
    best = estimate(problem, setup.start, setup.free, correction)
    fit = _result(table, kind, density, problem, setup, best)
    for message in _warnings(fit, optimizer is not None):
        warn(message)
    return fit


def _independent(names: list[str], quantities: object) -> list[str]:
    """The magnetization and its variance already fix the variance of the density."""
    if quantities is None and {"magnetization", "magnetic_susceptibility"} <= set(names):
        return [name for name in names if name != "susceptibility"]
    return names


def _critical_density(table: pd.DataFrame, kind: str) -> float:
    if kind == "pitchfork":
        return 0.0 if table.attrs["signed"] else 0.5
    if "density" not in table:
        return 0.0
    if table["density"].max() == 1:
        raise ValueError("data's density must be below 1: average over the runs that are active.")
    return float(1 - table["density"].max() < table["density"].min())


def _errors(table: pd.DataFrame, names: list[str]) -> np.ndarray | None:
    missing = [name for name in names if f"{name}_error" not in table]
    if missing and missing != names:
        raise ValueError(
            f"data has errors for some quantities but no {missing[0]}_error, so they cannot be "
            "weighed against each other. Add it, or choose with quantities=."
        )
    return None if missing else table[[f"{name}_error" for name in names]].to_numpy()


def _result(
    table: pd.DataFrame,
    kind: str,
    density: float,
    problem: ScalingProblem,
    setup: Setup,
    best: Estimate,
) -> CriticalFit:
    parameter, law = table.columns[0], setup.law
    reported, errors = _reported(best, setup.convert)
    chi_squared, p_value = goodness(problem, best)
    scales = {"parameter": "log_slope", "density": "log_width"}
    amplitudes = [name for name, constant in scales.items() if constant in best.free]
    powers = [name for name in reported if name not in ("value", *scales)]
    fitted = powers if "upsilon" in best.free else ["nu", "window"] if "window" in best.free else []
    polynomials = None
    if isinstance(law, critical_free.FreeLaw):
        polynomials = law.for_one_node(best.constants, np.ptp(table[parameter]) / 2)
    return CriticalFit(
        parameter=parameter,
        kind=kind,
        value=reported["value"],
        error=errors["value"],
        density=density,
        amplitudes={name: reported[name] for name in amplitudes},
        exponents={name: reported[name] for name in fitted or powers},
        errors={name: errors[name] for name in (*amplitudes, *fitted)},
        reduced_chi_squared=chi_squared,
        p_value=p_value,
        corrected=best.corrected,
        converged=best.converged,
        bracketed=bool(table[parameter].min() <= reported["value"] <= table[parameter].max()),
        data=table,
        scaling="mean-field" if polynomials is None else "free",
        _polynomials=polynomials,
    )


def _reported(
    best: Estimate, convert: Callable[[np.ndarray], dict[str, Scalar]]
) -> tuple[dict[str, float], dict[str, float]]:
    """The constants in the user's units, and their errors."""
    # A tiny imaginary step gives each derivative to full precision.
    stepped = convert(best.constants[:, None] + 1e-20j * np.eye(best.constants.size))
    slopes = {name: np.asarray(value).imag * 1e20 for name, value in stepped.items()}
    return (
        {name: float(value) for name, value in convert(best.constants).items()},
        {name: math.sqrt(abs(slope @ best.covariance @ slope)) for name, slope in slopes.items()},
    )


def _warnings(fit: CriticalFit, has_optimizer: bool) -> Iterable[str]:
    values, other_law = fit.data[fit.parameter], _TRY_FREE * (fit.scaling != "free")
    if not fit.converged:
        advice = "Try without optimizer=, and check" if has_optimizer else "Check"
        yield f"The fit did not converge. {advice} that the transition is of the kind {fit.kind!r}."
    if not fit.bracketed:
        yield (
            f"The data do not bracket the transition: {fit.parameter} runs from {values.min():g} "
            f"to {values.max():g}, and {fit.value:g} is an extrapolation. Measure on both sides."
            + other_law
        )
    elif fit.error > np.ptp(values) / 4:
        yield f"The data hardly locate a transition: the error is {fit.error:.2g}. Widen the range."
    if fit.p_value is not None and fit.p_value < _POOR_FIT:
        advice = "Use" if fit.corrected else "Pass correction=True, or use"
        yield (
            f"The scaling law misses the data by more than their errors (χ² per degree of freedom "
            f"{fit.reduced_chi_squared:.3g}), and error has been raised for it. {advice} larger "
            f"sizes and a narrower range.{other_law}"
        )
