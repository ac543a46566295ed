"""Finite-size fluctuations: the entry point, and the choice between its routes."""

from __future__ import annotations

import numpy as np

from jaxbin.analysis.correlations import as_wanted
from jaxbin.analysis.limit import MAX_STEPS
from jaxbin.analysis.path import stored_steps
from jaxbin.analysis.spread import Fluctuations
from jaxbin.analysis.start import Initial, as_counted, as_origin
from jaxbin.analysis.stationary import stationary
from jaxbin.analysis.stepping import as_limits, as_max_steps, plan_course
from jaxbin.analysis.transient import transient
from jaxbin.closures.moments import Moments
from jaxbin.closures.posing import make_problem
from jaxbin.core import checks
from jaxbin.core.failure import reports_failure
from jaxbin.core.limits import require_device_memory
from jaxbin.core.status import Status
from jaxbin.core.support import Call
from jaxbin.core.types import Numbers
from jaxbin.models._base import Model
from jaxbin.models._features import require_support, supports
from jaxbin.networks.degrees import Network

_LARGEST_DENSE_PATH = 400**2  # variables times compartments
_LONGEST_DENSE_STEP = 5  # in the units of a course's length
_WITHOUT_MATRIX = "Pass corrections=False and covariance=False: the variances need no matrix."
_BARELY_DAMPED = (
    "The steady state is a barely damped oscillation. covariance=True takes the dense solver, "
    "which does not mind that."
)


@reports_failure
def fluctuations(
    model: Model,
    network: Network,
    ts: Numbers | None = None,
    *,
    initial: Initial,
    closure: str | Moments = "ame",
    corrections: bool | None = None,
    covariance: bool = False,
    autocovariance: bool = False,
    lags: Numbers | None = None,
    frequencies: Numbers | None = None,
    exact_count: bool = False,
    tolerance: float | None = None,
    solver: str = "auto",
    max_steps: int | None = None,
    throw: bool = True,
) -> Fluctuations:
    """Find how much a network of N nodes scatters about the mean, and how far the mean shifts.

    The results are the leading terms of an expansion in 1/N (van Kampen's), so one call serves
    every large size. They fail near a critical point, where `critical_point` gives the scaling laws
    instead.

    It works under `jax.jit`, `jax.vmap` and both modes of autodiff.

    Args:
        model: A model from `jaxbin.models`, or your own.
        network: A `Degrees`, a `Groups`, or a graph. Of a bare graph only the degrees are used.
        ts: The times at which to report, in increasing order. The variance at time 0 is that of the
            random seeding, or 0 if `initial` is a `State`. Leave `ts` out for the steady state that
            `initial` leads to, which must be stable.
        initial: The probability that a node starts in state 1, or the `state` of an earlier result.
            With named states, a dict of shares such as `{"I": 0.01}`, in which the first state
            takes the rest; a single number is the share of the seed state. On `Groups` any share
            may be a `PerGroup`.
        closure: The approximation. From the most accurate to the crudest: "full", "ame",
            `Moments(order)`, "pa", "hmf" or "mf". `Groups` take only the first two.
        corrections: Whether to compute the 1/N corrections to the means. They exist for two states
            only. In time, and on `Groups`, they need a dense matrix, so there they are left out by
            default above 400 variables, or if explicit steps could not reach the last time.
        covariance: Whether to return the covariance matrix of all variables too. It is dense.
        autocovariance: With `ts`, whether to return the covariance of the density between every two
            times.
        lags: Without `ts`, the lags at which to return the `autocorrelation` of the density.
        frequencies: Without `ts`, the angular frequencies at which to return its `spectrum`.
        exact_count: With `ts`, whether exactly the share `initial` is seeded. By default each node
            is seeded independently, which adds variance.
        tolerance: With `ts`, the error allowed in one step, as in `solve`.
        solver: With `ts`, "explicit", "implicit" or "auto", as in `solve`.
        max_steps: The most steps to take; by default 200,000 with `ts` and 4,096 without.
        throw: Whether a failure raises `SolverError`. If False, the result holds NaN and its
            `status` says why.

    Returns:
        A `Fluctuations`. Its `susceptibility` is N times the variance of the density.

    Example:
        The mean and the standard deviation of an endemic SIS density, on 1,000 nodes:

        >>> import jaxbin as jb
        >>> result = jb.fluctuations(jb.models.SIS(0.7), jb.Degrees.regular(4), initial=0.5)
        >>> mean = result.density + result.density_correction / 1000
        >>> deviation = (result.susceptibility / 1000) ** 0.5
        >>> print(f"{mean:.3f} +- {deviation:.3f}")
        0.591 +- 0.021
    """
    ts = None if ts is None else checks.times(ts)
    wanted = as_wanted(lags, frequencies)
    if ts is not None and (lags is not None or frequencies is not None):
        raise ValueError(
            "lags and frequencies apply only to the stationary state. Leave ts out, or pass "
            "autocovariance=True for the covariance between every two times."
        )
    call = Call.STATIONARY_FLUCTUATIONS if ts is None else Call.FLUCTUATIONS_IN_TIME
    problem = make_problem(
        call, model, network, closure, initial, ts, wanted, end=np.inf if ts is None else ts[-1]
    )
    counted = as_counted(exact_count, initial, problem.scheme)
    covariance = checks.flag("covariance", covariance)
    autocovariance = checks.flag("autocovariance", autocovariance)
    size, compartments = problem.variable_count, problem.compartment_count
    if corrections is not None and checks.flag("corrections", corrections):
        require_support(Call.CORRECTIONS, model, network, problem.closure)
    by_default = corrections is None and supports(Call.CORRECTIONS, model, network, problem.closure)
    matrix_is_cheap = covariance or size * compartments <= _LARGEST_DENSE_PATH
    cheaper = "Without covariance=True the AME's variances need no matrix; or use closure='pa'."
    if problem.groups:
        cheaper = _WITHOUT_MATRIX
    if ts is None:
        corrections = bool(corrections) or (by_default and (matrix_is_cheap or not problem.groups))
        if autocovariance or exact_count or tolerance is not None or solver != "auto":
            raise ValueError(
                "autocovariance, exact_count, tolerance and solver apply only with ts."
            )
        if covariance or problem.is_reduced or (corrections and problem.groups):
            problem.require_matrices(8, "A dense covariance", cheaper)
        covectors = sum(len(values) for values in wanted if values is not None)
        require_device_memory(
            8 * covectors * (60 * compartments + 4 * covectors * (lags is not None)),
            f"A result at {covectors:,} lags and frequencies",
            "Ask for fewer at a time.",
        )
        # The whole covariance costs the cube of the variables, padding included.
        problem = problem.laid_out(packed=True, padded=problem.padded and not covariance)
        origin, max_steps = as_origin(initial, problem), int(as_max_steps(max_steps, MAX_STEPS))
        found = stationary(problem, origin, max_steps, corrections, covariance, wanted)
        if throw and not checks.is_traced(found.status) and found.status == Status.NOT_CONVERGED:
            raise Status.NOT_CONVERGED.error(_BARELY_DAMPED)
        return problem.answer(found, throw)

    limits, course = as_limits(tolerance, max_steps), plan_course(problem, solver, ts[-1])
    too_long = (
        course.length > _LONGEST_DENSE_STEP * max(int(limits.max_steps), 200_000) and not covariance
    )
    corrections = bool(corrections) or (by_default and matrix_is_cheap and not too_long)
    if corrections or covariance:
        if solver == "implicit":
            raise ValueError("The dense covariance has no implicit solver: pass corrections=False.")
        matrices = 20 + 10 * compartments / size + len(ts) * covariance
        problem.require_matrices(matrices, "A dense covariance in time", _WITHOUT_MATRIX)
    else:
        switches = len(problem.timetable.switches) if problem.timetable else 0
        steps = stored_steps(limits.max_steps, switches, len(problem.scheme.states))
        floats = 20 * size * steps + 50 * len(ts) * compartments
        require_device_memory(
            8 * floats, "Following the variances", "Use fewer times or smaller degrees."
        )
    found = transient(
        course,
        ts,
        initial,
        limits,
        counted=counted,
        corrections=corrections,
        covariance=covariance,
        autocovariance=autocovariance,
    )
    return problem.answer(found, throw)
