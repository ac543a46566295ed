"""Finite-size fluctuations: the entry point, and the choice between its routes."""

from typing import Any

from jaxtyping import ArrayLike

from jaxbin.analysis.limit import MAX_STEPS
from jaxbin.analysis.path import stored_steps
from jaxbin.analysis.spread import Fluctuations
from jaxbin.analysis.start import Initial, as_exact_count, as_origin
from jaxbin.analysis.stationary import stationary
from jaxbin.analysis.stepping import as_limits, as_max_steps, is_implicit
from jaxbin.analysis.transient import transient
from jaxbin.closures.base import Closure
from jaxbin.closures.problem import make_problem
from jaxbin.core import checks
from jaxbin.core.limits import require_device_memory
from jaxbin.core.status import Status
from jaxbin.models._base import Model

_LARGEST_DENSE_PATH = 400**2  # variables times compartments
_WITHOUT_MATRIX = "Pass corrections=False and covariance=False: the variances need no matrix."
_BARELY_DAMPED = (
    "The steady state is a barely damped oscillation. covariance=True takes the dense solver, "
    "which does not mind that."
)


@checks.check_keywords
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
        corrections: Whether to compute the 1/N corrections. They exist for two states, and by
            default are left out where they need a large dense covariance: in time, and on `Groups`.
        covariance: Also return the covariance of all variables, by the dense solver.
        autocovariance: With `ts`, also return the covariance of the density between times.
        exact_count: With `ts`, seed exactly a share `initial` of the nodes, not each independently.

    The other arguments are those of `solve`; `tolerance` and `solver` apply in time only.
    """
    ts = None if ts is None else checks.times(ts)
    problem = make_problem(model, network, closure, initial, ts, end=None if ts is None else ts[-1])
    exact_count = as_exact_count(exact_count, initial)
    covariance = checks.flag("covariance", covariance)
    autocovariance = checks.flag("autocovariance", autocovariance)
    size, compartments = problem.variable_count, problem.compartment_count
    if (states := len(problem.scheme.states)) > 2:
        if corrections is not None and checks.flag("corrections", corrections):
            raise ValueError(
                f"The 1/N corrections are for two states, and this model has {states}. Leave "
                "corrections out, and find the shift of the mean with langevin or simulate."
            )
        corrections = False
    elif corrections is None:
        low_rank = ts is None and not problem.groups
        corrections = low_rank or covariance or size * compartments <= _LARGEST_DENSE_PATH
    corrections = checks.flag("corrections", corrections)
    cheaper = "Without covariance=True the AME's variances need no matrix; or use closure='pa'."
    if problem.groups:
        cheaper = _WITHOUT_MATRIX
    if ts is None:
        if autocovariance or exact_count or tolerance is not None or solver != "auto":
            raise ValueError(
                "autocovariance, exact_count, tolerance and solver apply only with ts."
            )
        if covariance or problem.is_reduced or (corrections and problem.groups):
            problem.require_matrices(8, "A dense covariance", cheaper)
        # The whole covariance costs the cube of the variables, padding included.
        problem = problem.laid_out(packed=True, padded=problem.padded and not covariance)
        origin, max_steps = as_origin(initial, problem), as_max_steps(max_steps, MAX_STEPS)
        found = stationary(problem, origin, max_steps, corrections, covariance)
        if throw and not checks.is_traced(found.status) and found.status == Status.NOT_CONVERGED:
            raise Status.NOT_CONVERGED.error(_BARELY_DAMPED)
        return problem.answer(found, throw)

    limits = as_limits(tolerance, max_steps)
    if corrections or covariance:
        if solver == "implicit":
            raise ValueError("The dense covariance has no implicit solver: pass corrections=False.")
        matrices = 20 + 10 * compartments / size + len(ts) * covariance
        problem.require_matrices(matrices, "A dense covariance in time", _WITHOUT_MATRIX)
    else:
        switches = len(problem.timetable.switches) if problem.timetable else 0
        steps = stored_steps(limits.max_steps, switches)
        floats = 10 * size * steps + 50 * len(ts) * compartments
        require_device_memory(
            8 * floats, "Following the variances", "Use fewer times or smaller degrees."
        )
    found = transient(
        problem,
        ts,
        initial,
        limits,
        implicit=is_implicit(problem, solver),
        exact_count=exact_count,
        corrections=corrections,
        covariance=covariance,
        autocovariance=autocovariance,
    )
    return problem.answer(found, throw)
