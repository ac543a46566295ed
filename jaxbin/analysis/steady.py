"""Steady states."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxbin.analysis.limit import MAX_STEPS, along_path, as_root, find_limit
from jaxbin.analysis.problem import answer, compartment_count, pose
from jaxbin.analysis.start import Initial, as_initial
from jaxbin.closures.base import Closure
from jaxbin.closures.dynamics import Problem
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.compilation import compiled
from jaxbin.core.result import Result, blank_failed
from jaxbin.models._base import Model


class SteadyState(Result):
    """The limit of the mean behaviour at long times."""

    density: Float[Array, ""]
    active_links: Float[Array, ""]
    state: State
    status: Int[Array, ""]
    closure: str = eqx.field(static=True, repr=False)


@checks.spelt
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
    depends on it, as in voter and threshold models. `max_steps` is 4,096 by default; the other
    arguments are those of `solve`.
    """
    problem = pose(model, network, closure)
    max_steps = checks.integer("max_steps", MAX_STEPS if max_steps is None else max_steps, 1)
    return answer(problem, _steady_state(problem, as_initial(initial, problem), max_steps), throw)


@compiled(compartment_count, watched=True)
def _steady_state(problem: Problem, initial: Array | State, max_steps: int) -> SteadyState:
    limit = find_limit(problem, initial, max_steps)
    x = as_root(problem, limit) + along_path(problem, initial, limit, max_steps)
    state = problem.state(x)
    return blank_failed(
        SteadyState(state.density, state.active_links, state, limit.status, problem.closure.name)
    )
