"""Finite-size fluctuations: the entry point, and the choice between its routes."""

from typing import Any

from jaxtyping import ArrayLike

from jaxbin.analysis.limit import MAX_STEPS
from jaxbin.analysis.problem import (
    answer,
    compartment_count,
    pose,
    require_matrices,
    variable_count,
)
from jaxbin.analysis.spread import Fluctuations
from jaxbin.analysis.start import Initial, as_exact_count, as_initial
from jaxbin.analysis.stationary import stationary
from jaxbin.analysis.stepping import as_settings
from jaxbin.analysis.transient import stored_steps, transient
from jaxbin.closures.base import Closure
from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.models._base import Model

_LARGEST_DENSE_PATH = 400**2  # variables times compartments


@checks.spelt
def fluctuations(
    model: Model,
    network: Any,
    ts: ArrayLike | None = None,
    *,
    initial: Initial,
    closure: str | Closure = "ame",
    corrections: bool | None = None,
    covariance: bool = False,
    autocovariance: bool = False,
    exact_count: bool = False,
    tolerance: float | None = None,
    solver: str = "auto",
    max_steps: int | None = None,
    throw: bool = True,
) -> Fluctuations:
    """The variances of a network of N nodes, and the 1/N corrections to its means.

    Without `ts` they are those of the steady state reached from `initial`, which must be stable.
    With `ts` they start from the randomness of the seeding, or from none if `initial` is a state.

    Args:
        corrections: Whether to compute the 1/N corrections. By default they are left out only in
            time on large problems, where they need a dense covariance and the variances do not.
        covariance: Also return the covariance of all variables, by the dense solver.
        autocovariance: With `ts`, also return the covariance of the density between times.
        exact_count: With `ts`, seed exactly a share `initial` of the nodes, not each independently.

    The other arguments are those of `solve`; `tolerance` and `solver` apply in time only.
    """
    problem = pose(model, network, closure)
    start = as_initial(initial, problem)
    exact_count = as_exact_count(exact_count, initial)
    covariance = checks.flag("covariance", covariance)
    autocovariance = checks.flag("autocovariance", autocovariance)
    size, degrees = variable_count(problem), problem.network._degrees
    compartments = compartment_count(problem)
    if corrections is None:
        corrections = ts is None or covariance or size * compartments <= _LARGEST_DENSE_PATH
    corrections = checks.flag("corrections", corrections)
    cheaper = "Without covariance=True the AME's variances need no matrix; or use closure='pa'."
    if ts is None:
        if autocovariance or exact_count or tolerance is not None or solver != "auto":
            raise ValueError(
                "autocovariance, exact_count, tolerance and solver apply only with ts."
            )
        if covariance or not problem.closure.keeps_everything(degrees):
            require_matrices(problem, 8, "A dense covariance", cheaper)
        max_steps = checks.integer("max_steps", MAX_STEPS if max_steps is None else max_steps, 1)
        return answer(
            problem, stationary(problem, start, max_steps, corrections, covariance), throw
        )

    ts, settings = checks.times(ts), as_settings(problem, tolerance, max_steps, solver)
    if corrections or covariance:
        if solver == "implicit":
            raise ValueError("The dense covariance has no implicit solver: pass corrections=False.")
        matrices = 20 + 10 * compartments / size + len(ts) * covariance
        cheaper = "Pass corrections=False and covariance=False: the variances need no matrix."
        require_matrices(problem, matrices, "A dense covariance in time", cheaper)
    else:
        floats = size * (6 * stored_steps(settings.max_steps)) + 50 * len(ts) * compartments
        require_memory(8 * floats, "Following the variances", "Use fewer times or smaller degrees.")
    switches = (exact_count, corrections, covariance, autocovariance)
    return answer(problem, transient(problem, ts, start, settings, *switches), throw)
