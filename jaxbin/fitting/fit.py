"""Fit a model's parameters to data, through the differentiable theory."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxbin import sir
from jaxbin.analysis.start import Initial
from jaxbin.closures.moments import Moments
from jaxbin.core import checks
from jaxbin.core.forks import require_not_forked
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.result import Result
from jaxbin.core.types import FilePath
from jaxbin.fitting.curve import Curve
from jaxbin.fitting.data import Data, as_data
from jaxbin.fitting.errors import Uncertainty, uncertainty
from jaxbin.fitting.forward import ForwardObjective
from jaxbin.fitting.kinks import search_with_kinks
from jaxbin.fitting.objective import Objective
from jaxbin.fitting.optimizers import Optimizer, as_optimizer, follow_optimizer
from jaxbin.fitting.reverse import ReverseObjective
from jaxbin.fitting.scatter import weights_of
from jaxbin.fitting.search import Method, Search, Trial, Vector
from jaxbin.fitting.tables import TableOptions
from jaxbin.fitting.theory import AnyTheory, theory_of
from jaxbin.fitting.trust_region import trust_region
from jaxbin.fitting.unknowns import as_unknowns
from jaxbin.models._base import Model
from jaxbin.models._parameters import parameters
from jaxbin.models._per_group import is_per_group, labelled
from jaxbin.networks.degrees import Network
from jaxbin.networks.groups import groups_of

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

    from jaxbin.analysis.langevin import Paths
    from jaxbin.analysis.solve import Solution
    from jaxbin.fitting.observations import Observations
    from jaxbin.simulation.simulate import Simulation
    from jaxbin.sir._simulate import Epidemics

_POOR_FIT = 1e-5
_MOST_NAMED = 10


class Fit(Result):
    """What `fit` returns.

    Attributes:
        model: The model with the fitted values, ready for any analysis.
        initial: The initial condition, fitted if it was free.
        values: The fitted parameters, by name.
        errors: Their standard errors, by name. Those of a `PerGroup` are a `PerGroup`, and those of
            a `Schedule` have `times` and `values`. What was not free has the error 0.
        converged: Whether the search reached a minimum.
        identifiable: Whether the data can tell all the free parameters apart. It is None if the
            errors did not fit in memory. They are then NaN, and a warning says so.
        p_value: The chance of a misfit this large if the model is right. It is None if the scatter
            of the data is unknown.
        steps: How many steps the search took.
        errors_from: What the errors rest on, in words.
        covariance: The covariance of the fitted numbers, in the order of `free`.
        prediction: The fitted curve at the data's points. Densities by group come one group after
            another.
    """

    model: Model | sir.SIR
    initial: Initial | sir.State
    values: dict[str, Any]
    errors: dict[str, Any]
    converged: bool
    identifiable: bool | None
    p_value: float | None
    steps: int
    errors_from: str = eqx.field(static=True)
    covariance: Float[np.ndarray, "unknowns unknowns"] = eqx.field(repr=False)
    prediction: Float[np.ndarray, " points"] = eqx.field(repr=False)


@checks.check_keywords
def fit(
    model: Model | sir.SIR,
    network: Network,
    data: Observations | Simulation | Paths | Solution | Epidemics | Dataset | DataFrame | FilePath,
    *,
    free: str | Iterable[str],
    initial: Initial | sir.State,
    closure: str | Moments | None = None,
    quantity: str | None = None,
    size: int | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    where: Mapping[str, object] | None = None,
    skip_missing: bool | None = None,
    weeks: str | None = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    max_steps: int = 1000,
    progress: bool | None = None,
) -> Fit:
    """Fit a model's parameters to data, by weighted least squares.

    The search starts from the values in `model`. A warning says so if it did not converge, if the
    fit is poor, or if the data cannot tell the parameters apart.

    Args:
        model: Any model, or a `sir.SIR`. The data describe its observed state.
        network: A `Degrees`, `Groups`, `Links`, or a graph, of which only the degrees are used.
        data: A time series, as `Observations` or a result of `simulate`, `langevin` or `solve`; or
            stationary values along a parameter, as a sweep of `measure`; or a table of either, as a
            path or a DataFrame.
        free: The names of the parameters to fit. "initial" is allowed, and so is one entry, such as
            "payoff[0][1]" or "infection[north]". The name of a `PerGroup` frees every group's
            value. That of a `Schedule` frees its values, "infection.times" frees its times, and
            "infection.times[0]" frees one of them.
        initial: The initial condition, as in `solve`. For stationary values it picks the branch.
        closure: The approximation, as in `solve`, with the same default. `sir.SIR` has none.
        quantity: What was measured: "density" (the default), "active_links" or "magnetization". On
            `Groups` the default is "by_group", if the data have those densities. For `sir.SIR` it
            is "infected" (the default), "recovered" or "susceptible".
        size: The number of nodes behind a trajectory. With it, the errors allow for the model's own
            fluctuations, and counts in a table become shares. A simulation knows its size.
        columns: A table's own headings for (time, value) or (time, value, error). Or a dict of
            headings, whose keys are among "time", "value", "error", "run", "group" and the
            parameters.
        unit: The unit of a table's values: "share", "percent" or "count". By default the heading
            decides. If it does not, whole numbers are counts where there is a `size`, and anything
            else is a share.
        dayfirst: Whether 02/03/2021 is in March, if no other date in the table shows it. Dates are
            counted in days from the first.
        sheet: The name of the sheet, in a workbook that has several.
        where: Which rows of a table to use, such as {"region": "north"}.
        skip_missing: Whether to leave out the rows of a table that have no value.
        weeks: "iso" or "cdc", if a table's numbered weeks do not show which they are.
        optimizer: Any optax optimiser. It gets gradients in reverse mode, so thousands of values
            can be free. By default, SciPy's trust-region least squares, which suits a few.
        max_steps: The most steps that the optimiser may take.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns:
        A `Fit`, with the `values`, their standard `errors` and the fitted `model`.

    Example:
        Recover an infection rate of 0.7 from 20 simulated runs:

        >>> import jaxbin as jb
        >>> sis, net = jb.models.SIS(infection=0.7), jb.Degrees.regular(4)
        >>> data = jb.simulate(sis, net, range(11), initial=0.05, size=5000, runs=20, seed=0)
        >>> result = jb.fit(sis.replace(infection=2), net, data, free="infection", initial=0.05)
        >>> print(f"{result.values['infection']:.2f}", result.errors["infection"] < 0.01)
        0.70 True
    """
    require_not_forked()
    if checks.is_traced((model, network, initial)):
        raise TypeError("fit runs its own loop, so it cannot run under jit, vmap or grad.")
    groups = groups_of(network)
    theory, by_default = theory_of(model, network, closure), quantity is None
    quantity = checks.choice("quantity", quantity or theory.quantities[0], theory.quantities)
    initial, wanted = labelled(initial, groups, "initial"), by_default or quantity == "by_group"
    plain = "density" if quantity == "by_group" else quantity
    grouping = groups if wanted and "by_group" in theory.quantities else None
    reading = TableOptions(columns, unit, dayfirst, sheet, where, skip_missing, weeks)
    measured = as_data(data, theory.model, plain, size, grouping, reading)
    if quantity == "by_group" and measured.picks is None:
        raise ValueError("quantity='by_group' needs Groups, and data by those same groups.")
    quantity = quantity if measured.picks is None else "by_group"
    curve = _curve(theory, network, measured, free, initial, quantity)
    objective, method = _route(curve, measured, as_optimizer(optimizer))
    search = _minimise(objective, method, checks.integer("max_steps", max_steps, 1), progress)
    return _result(objective, search, measured, progress)


def _curve(
    theory: AnyTheory, network: Network, data: Data, free: object, initial: object, quantity: str
) -> Curve:
    model = theory.model
    unknowns = as_unknowns(free, model, initial, groups_of(network))
    names = [unknown.name for unknown in unknowns]
    if "initial" in names and "initial" in parameters(model):
        raise ValueError(f"{type(model).__name__} has a parameter named initial. Rename it.")
    if "initial" in names and isinstance(initial, Mapping):
        raise ValueError(
            "To free initial, give it as one number or PerGroup: the share of the seed state."
        )
    is_number = isinstance(initial, numbers.Number) or eqx.is_array(initial)
    if is_number or ("initial" in names and not is_per_group(initial)):
        initial = checks.number("initial", initial, 0, 1)
    checked = theory.checked_network(network, initial, stationary=data.ts is None)
    if data.ts is None and "initial" in names:
        raise ValueError("Stationary values do not depend on initial, so it cannot be free.")
    if varied := [name for name in names if name in data.settings]:
        raise ValueError(f"data gives the values of {varied[0]}, so it cannot be free.")
    if data.mean.size < len(unknowns):
        raise ValueError(f"{len(unknowns)} free parameters need more than {data.mean.size} points.")
    return Curve(theory, checked, initial, data.ts, data.settings, quantity, unknowns, data.picks)


def _route(curve: Curve, data: Data, optimizer: Optimizer | None) -> tuple[Objective, Method]:
    """What compares and what searches. Least squares needs Jacobians, and optax only gradients."""
    if optimizer is not None:
        method = functools.partial(follow_optimizer, optimizer=optimizer)
        return ReverseObjective(curve, data.mean, weights_of(data)), method
    objective = ForwardObjective(curve, data.mean, weights_of(data))
    objective.require_memory()
    return objective, trust_region


def _minimise(
    objective: Objective, method: Method, max_steps: int, progress: bool | None
) -> Search:
    with progress_bar(None, "fit: trials", progress) as bar:

        def evaluate(coordinates: Vector) -> Trial | None:
            bar.update()
            return objective.evaluate(coordinates)

        search = Search(evaluate, objective.first_trial(), objective.goal, max_steps)
        return search_with_kinks(search, method, objective)


def _result(objective: Objective, search: Search, data: Data, progress: bool | None) -> Fit:
    curve, best = objective.curve, search.best
    values, moving = objective.space.values(best.coordinates), objective.influential(best)
    converged = search.converged and bool(moving.any())
    spread = uncertainty(objective, best, data, progress)
    for message in _warnings(np.array(curve.names), moving, spread, converged, search):
        warn(message)
    model, initial = curve.at(values)
    curve.theory.warn_about(model, curve.network)
    named = curve.by_name(values)
    fixed = jax.tree.map(np.zeros_like, named)
    return Fit(
        model,
        initial,
        values=named,
        errors=curve.by_name(np.sqrt(np.diag(spread.covariance)), fixed),
        converged=converged,
        identifiable=None if spread.undetermined is None else not spread.undetermined.any(),
        p_value=spread.p_value,
        steps=search.steps,
        errors_from=spread.assumption,
        covariance=spread.covariance,
        prediction=best.prediction,
    )


def _warnings(
    names: np.ndarray, moving: np.ndarray, spread: Uncertainty, converged: bool, search: Search
) -> Iterable[str]:
    if search.exhausted and not converged:
        yield (
            f"The fit did not converge in {search.steps:,} steps. Raise max_steps, or start nearer."
        )
    elif not converged:
        yield (
            "The fit did not converge: no step improves it, yet it is not at a minimum. It may be "
            "on a plateau, or at the edge of where the rates are valid. Try another start."
        )
    if not moving.all():
        yield f"The data cannot determine {_listed(names[~moving], 'or')}: it has no effect here."
    if spread.undetermined is None:
        yield (
            f"The values are fitted, but their errors are NaN and rest on {spread.assumption}. For "
            "errors, start from the fitted model and free fewer unknowns, or use fewer points."
        )
    elif (confounded := spread.undetermined & moving).any():
        yield (
            f"The data cannot tell {_listed(names[confounded], 'and')} apart: a change in one can "
            "be undone by the others. Fix one of them, or fit other data."
        )
    if converged and spread.guessed:
        yield (
            "The residuals are correlated, and one curve cannot show by how much, so the errors "
            "may be too small. Pass size=, or all the runs in place of their mean."
        )
    if converged and spread.p_value is not None and spread.p_value < _POOR_FIT:
        yield (
            f"The fit misses the data by more than their scatter (p = {spread.p_value:.1g}), so "
            "its errors are too small. The model, closure or initial may not suit the data."
        )


def _listed(names: np.ndarray, word: str) -> str:
    more = [f"{names.size - _MOST_NAMED:,} more"] if names.size > _MOST_NAMED else []
    return f" {word} ".join([*names[:_MOST_NAMED], *more])
