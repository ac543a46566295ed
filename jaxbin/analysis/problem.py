"""From a user's arguments to a problem, and from a computed result back to the user."""

from typing import Any

import jax
import numpy as np

from jaxbin.closures.catalogue import as_closure
from jaxbin.closures.dynamics import Problem
from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.core.result import R, deliver
from jaxbin.core.status import Status
from jaxbin.models._rates import as_model, checked_rates
from jaxbin.networks.degrees import as_degrees

_BYTES_FOR_A_COMPARTMENT = 1000


def pose(model: Any, network: Any, closure: Any) -> Problem:
    """Check and convert the three arguments that every analysis takes."""
    problem = Problem(as_model(model), as_degrees(network), as_closure(closure))
    count = compartment_count(problem)
    require_memory(
        _BYTES_FOR_A_COMPARTMENT * count,
        f"A theory with {count:,} compartments",
        "Use fewer or smaller degrees, closure='mf', or simulate.",
    )
    return problem


def compartment_count(problem: Problem, *_: Any) -> int:
    """How many compartments the processes act on: the work in one evaluation of the drift."""
    return 2 * problem.closure.compartments(problem.network._degrees).count


def variable_count(problem: Problem) -> int:
    """How many variables the closure has on this network."""
    return 2 * problem.closure.cells(problem.network._degrees).count


def require_matrices(problem: Problem, count: float, what: str, instead: str) -> None:
    """Refuse `count` dense matrices over the variables, if they cannot fit."""
    size = variable_count(problem)
    require_memory(8 * count * size**2, f"{what} of {size:,} variables", instead)


def answer(problem: Problem, result: R, throw: bool) -> R:
    """Deliver a result. If the model was at fault, say which rate, where that can be known."""
    status = result.status  # type: ignore[attr-defined]
    if throw and not checks.is_traced(status) and np.asarray(status) == Status.INVALID_MODEL:
        check_rates(problem)
    return deliver(result, throw)


def check_rates(problem: Problem) -> None:
    """Raise an error that names the first bad rate of a concrete model."""
    if not checks.is_traced(problem.model):
        with jax.ensure_compile_time_eval():
            checked_rates(problem.model, *problem.closure.situations(problem.network._degrees))
