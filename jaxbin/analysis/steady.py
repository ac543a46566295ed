"""Steady states."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxbin.analysis.limit import MAX_STEPS, find_limit, with_derivatives
from jaxbin.analysis.start import Initial, as_origin
from jaxbin.analysis.stepping import as_max_steps
from jaxbin.closures.base import Closure
from jaxbin.closures.problem import make_problem
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.result import ResultByState
from jaxbin.models._base import Model


class SteadyState(ResultByState):
    """The limit of the mean behaviour at long times."""

    density: Float[Array, ""]
    active_links: Float[Array, ""]
    state: State
    status: Int[Array, ""]
    closure: str = eqx.field(static=True, repr=False)


@checks.check_keywords
def steady_state(
    model: Model,
    network: Any,
    *,
    initial: Initial,
    closure: str | Closure = "ame",
    max_steps: int | None = None,
    throw: bool = True,
) -> SteadyState:
    """The limit that the dynamics reach from `initial`, at a cost linear in the compartments.

    A start that is absorbing, or symmetric between the two states, stays so even where that is
    unstable. Derivatives are implicit at an isolated state, and follow the path where the limit
    depends on it, as in SIR, voter and threshold models. `max_steps` is 4,096 by default; the other
    arguments are those of `solve`.
    """
    problem = make_problem(model, network, closure, initial).laid_out(packed=True)
    max_steps = int(as_max_steps(max_steps, MAX_STEPS))
    system, origin = problem.system(), as_origin(initial, problem)
    limit = find_limit(system, origin, max_steps)
    x, observed, shares, by_group = limit.x, limit.observed, limit.shares, limit.by_group
    if checks.is_traced((system, origin)):
        x = with_derivatives(system, origin, limit, max_steps=max_steps)
        observed, shares, by_group = system.observe(x), system.shares(x), system.by_group(x)
    found = SteadyState(
        observed[0],
        observed[1],
        problem.state(x),
        limit.status,
        problem.closure.name,
        **problem.result_fields(shares, by_group),
    )
    return problem.answer(found, throw)
