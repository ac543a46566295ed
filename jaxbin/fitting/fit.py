"""Fit a model's parameters to data, through the differentiable theory."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxbin import sir
from jaxbin.analysis.start import Initial
from jaxbin.core import checks
from jaxbin.core.forks import require_not_forked
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.result import ADDED, Result
from jaxbin.core.types import FilePath
from jaxbin.exact.closure import Exact
from jaxbin.fitting.counts.clock import TimesOrDates
from jaxbin.fitting.counts.counts import Counts
from jaxbin.fitting.counts.forecast import Forecast, Forecaster
from jaxbin.fitting.counts.task import count_task
from jaxbin.fitting.curve_task import curve_task
from jaxbin.fitting.errors import Uncertainty, uncertainty
from jaxbin.fitting.history_task import history_task
from jaxbin.fitting.kinks import search_with_kinks
from jaxbin.fitting.objective import Objective
from jaxbin.fitting.optimizers import as_optimizer, follow_optimizer
from jaxbin.fitting.parts import Request, Task
from jaxbin.fitting.sampled.check import check_closure
from jaxbin.fitting.sampled.task import SampledTask
from jaxbin.fitting.search import Method, Search, Trial, Vector
from jaxbin.fitting.tables import TableOptions
from jaxbin.fitting.theory import AnyClosure
from jaxbin.histories.history import History
from jaxbin.models._base import Model
from jaxbin.networks.degrees import Network

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

    from jaxbin.analysis.langevin import Paths
    from jaxbin.analysis.solve import Solution
    from jaxbin.fitting.observations import Observations
    from jaxbin.simulation.simulate import Simulation
    from jaxbin.sir._simulate import Epidemics

    ResultInTime = Simulation | Paths | Solution | Epidemics

_MOST_NAMED = 10


class Fit(Result):
    """What `fit` returns.

    Attributes:
        model: The model with the fitted values, ready for any analysis.
        initial: The initial condition, fitted if it was free.
        values: The fitted parameters, by name.
        errors: Their standard errors, by name. Those of a `PerGroup` are a `PerGroup`, those of a
            `Schedule` have `times` and `values`, and those of a `Duration` have `mean` and `sd`.
            What was not free has the error 0.
        converged: Whether the search reached a minimum.
        identifiable: Whether the data can tell all the free parameters apart. It is None if the
            errors did not fit in memory. They are then NaN, and a warning says so.
        p_value: The chance of a misfit this large if the model is right. It is None if the scatter
            of the data is unknown.
        steps: How many steps the search took.
        errors_from: What the errors rest on, in words.
        covariance: The covariance of the fitted numbers, in the order of `free`.
        prediction: The fitted curve at the data's points. Densities by group come one group after
            another. Expected counts are shaped like the counts.
        log_likelihood: Its highest value, for a fit by likelihood. Otherwise None.
        data: For `Counts`, those with the fitted values of their own parameters. Otherwise None.
    """

    model: Model | sir.SIR
    initial: Initial | sir.State | None
    values: dict[str, Any]
    errors: dict[str, Any]
    converged: bool
    identifiable: bool | None
    p_value: float | None
    steps: int
    errors_from: str = eqx.field(static=True)
    covariance: Float[np.ndarray, "unknowns unknowns"] = eqx.field(repr=False)
    prediction: Float[np.ndarray, "*points"] = eqx.field(repr=False)
    log_likelihood: float | None = eqx.field(default=None, metadata=ADDED)
    data: Counts | None = eqx.field(default=None, repr=False, metadata=ADDED)
    _forecaster: Forecaster | None = eqx.field(default=None, repr=False, metadata=ADDED)

    def predict(self, ts: TimesOrDates | None = None, *, level: float = 0.95) -> Forecast:
        """Forecast counts like those that were fitted.

        The band holds the noise of the counts and, to first order, the errors of the fit.

        Args:
            ts: Times or dates, in increasing order; by default those of the data. A count of moves
                covers the time since the one before, and the first as long a time as the second.
            level: The chance that the band holds a count, up to 0.999.

        Returns:
            A `Forecast`, with the `mean` of each count, and the `low` and `high` ends of its band.

        Example:
            >>> import jaxbin as jb
            >>> cases = jb.Counts([1, 2, 3], [90, 140, 210], of=("S", "I"), population=5000)
            >>> sir, net = jb.models.SIR(infection=1), jb.Degrees.regular(4)
            >>> forecast = jb.fit(sir, net, cases, free="infection", initial=0.01).predict([4, 5])
            >>> print(forecast.low, forecast.high)
            [159. 165.] [236. 249.]
        """
        if self._forecaster is None:
            raise TypeError(
                "predict forecasts counts, and this fit was not to Counts. For the fitted curve at "
                "other times, pass fit.model and fit.initial to solve."
            )
        with checks.full_precision():
            return self._forecaster(ts, level)


@checks.check_keywords
def fit(
    model: Model | sir.SIR,
    network: Network,
    data: Counts | History | Observations | ResultInTime | Dataset | DataFrame | FilePath,
    *,
    free: str | Iterable[str],
    initial: Initial | sir.State | None = None,
    closure: AnyClosure = None,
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
    check: bool = True,
    progress: bool | None = None,
) -> Fit:
    """Fit a model's parameters to data, by likelihood or by least squares.

    The search starts from the values in `model`. A warning says so if it did not converge, if the
    fit is poor, or if the data cannot tell the parameters apart.

    Args:
        model: Any model, or a `sir.SIR`. Measured shares describe its observed state.
        network: A `Degrees`, `Groups`, `Links`, or a graph, of which a closure uses only the
            degrees.
        data: `Counts` of cases, or a `History`, which have a likelihood. Or shares: a time series,
            as `Observations` or a result of `simulate`, `langevin` or `solve`; stationary values
            along a parameter, as a sweep of `measure`; or a table of either, as a path or a
            DataFrame.
        free: The names of the parameters to fit. "initial" is allowed, and so is one entry, such as
            "payoff[0][1]" or "infection[north]". The name of a `PerGroup` frees every group's
            value. That of a `Schedule` frees its values, "infection.times" frees its times, and
            "infection.times[0]" frees one of them. `Counts` add "reported", "dispersion",
            "population" and "delay".
        initial: The initial condition, as in `solve`. For stationary values it picks the branch.
        closure: The approximation, as in `solve`, with the same default. `sir.SIR` and a
            `History` have none. Under `Exact` the errors include the noise of the runs, and the
            fit takes no `optimizer`.
        quantity: What was measured: "density" (the default), "active_links" or "magnetization". On
            `Groups` the default is "by_group", if the data have those densities. For `sir.SIR` it
            is "infected" (the default), "recovered" or "susceptible". Unless it is named, a table
            that looks like new or cumulative cases gets a warning.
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
            can be free. By default the steps are Gauss–Newton's, which suit a few: SciPy's for
            least squares, and Fisher's scoring for a likelihood.
        max_steps: The most steps that the optimiser may take.
        check: Whether a few exact runs check the closure, after a fit in time on an actual graph.
            A warning says so if they would move a value by more than its error.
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
    if checks.is_traced((model, network, initial, data)):
        raise TypeError("fit runs its own loop, so it cannot run under jit, vmap or grad.")
    table = TableOptions(columns, unit, dayfirst, sheet, where, skip_missing, weeks)
    request = Request(model, network, free, initial, closure, quantity, size, table, progress)
    task, chosen = task_of(data, request), as_optimizer(optimizer)
    task = SampledTask(task) if isinstance(closure, Exact) else task
    checked_on = network if checks.flag("check", check) else None
    objective = task.objective(with_jacobians=chosen is None)
    method = task.default_method
    if chosen is not None:
        method = functools.partial(follow_optimizer, optimizer=chosen)
    search = _minimise(objective, method, checks.integer("max_steps", max_steps, 1), progress)
    return _result(task, objective, search, checked_on, progress)


@functools.singledispatch
def task_of(data: object, request: Request) -> Task:
    """The one place that asks what kind the data are. By default they are measured shares."""
    return curve_task(data, request)


task_of.register(Counts, count_task)
task_of.register(History, history_task)


def _minimise(
    objective: Objective, method: Method, max_steps: int, progress: bool | None
) -> Search:
    with progress_bar(None, "fit: trials", progress) as bar:

        def evaluate(coordinates: Vector) -> Trial | None:
            bar.update()
            return objective.evaluate(coordinates)

        search = Search(evaluate, objective.first_trial(), objective.goal, max_steps)
        return search_with_kinks(search, method, objective)


def _result(
    task: Task,
    objective: Objective,
    search: Search,
    checked_on: Network | None,
    progress: bool | None,
) -> Fit:
    unknowns, best = objective.unknowns, search.best
    values, moving = objective.space.values(best.coordinates), objective.influential(best)
    converged = search.converged and bool(moving.any())
    errors = uncertainty(objective, best, task.spread, progress)
    for message in _warnings(unknowns.labels, moving, errors, converged, search):
        warn(message)
    if converged and checked_on is not None:
        check_closure(task, checked_on, best, values, errors)
    guess, named, spread = unknowns.at(values), unknowns.by_name(values), errors.spread
    fixed = jax.tree.map(np.zeros_like, named)
    return Fit(
        guess.model,
        guess.initial,
        values=named,
        errors=unknowns.by_name(np.sqrt(np.diag(spread.covariance)), fixed),
        converged=converged,
        identifiable=None if errors.undetermined is None else not errors.undetermined.any(),
        p_value=spread.p_value,
        steps=search.steps,
        errors_from=spread.assumption,
        covariance=spread.covariance,
        **task.finish(best, values, errors),
    )


def _warnings(
    names: np.ndarray, moving: np.ndarray, errors: Uncertainty, converged: bool, search: Search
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
    if errors.undetermined is None:
        yield (
            "The values are fitted, but their errors are NaN and rest on "
            f"{errors.spread.assumption}. For errors, start from the fitted model and free fewer "
            "unknowns, or use fewer points."
        )
    elif (confounded := errors.undetermined & moving).any():
        yield (
            f"The data cannot tell {_listed(names[confounded], 'and')} apart: a change in one can "
            "be undone by the others. Fix one of them, or fit other data."
        )
    if converged:
        yield from errors.spread.doubts


def _listed(names: np.ndarray, word: str) -> str:
    more = [f"{names.size - _MOST_NAMED:,} more"] if names.size > _MOST_NAMED else []
    return f" {word} ".join([*names[:_MOST_NAMED], *more])
