"""A closure's equations at a given state, for people who build on them.

Matrices act on `state.values.ravel()`. The closure is the one that the state belongs to.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.analysis.start import as_origin
from jaxbin.closures.base import Closure
from jaxbin.closures.problem import Problem, make_problem, on_device
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status
from jaxbin.models._base import Model
from jaxbin.models._opinions import Voter
from jaxbin.models._per_group import PerGroup
from jaxbin.models._seeding import initial_shares
from jaxbin.models._timetable import require_constant

_BATCH_ENTRIES = 2**22


def initial_state(
    network: Any, *, initial: float | PerGroup, closure: str | Closure = "ame"
) -> State:
    """The state in which each node is in state 1 with probability `initial`, independently.

    For named states, take the `state` of `solve` at the times [0].
    """
    problem = make_problem(Voter(), network, closure, initial)
    share = initial if isinstance(initial, PerGroup) else checks.number("initial", initial, 0, 1)
    system, seeds = problem.system(), initial_shares(problem.scheme, share, problem.groups)
    return on_device(problem.state(_evaluate(system, seeds, function=type(system).seeded)))


def drift(model: Model, network: Any, state: State) -> State:
    """The rate of change Φ of the state."""
    problem = _problem_at(model, network, state)
    return on_device(problem.state(_at(problem, state, System.drift), is_change=True))


def jacobian(model: Model, network: Any, state: State) -> Float[Array, "variables variables"]:
    """∂Φ/∂x. It is singular, since the class totals and the balance of links are conserved.

    Where every node is in one state the drift is not differentiable: ask a little inside.
    """
    problem = _problem_at(model, network, state)
    problem.require_matrices(3, "A Jacobian", "Use jax.jvp of drift for products with it.")
    return on_device(problem.matrix(_at(problem, state, _jacobian)))


def noise_matrix(model: Model, network: Any, state: State) -> Float[Array, "variables variables"]:
    """G: in a time dt, N nodes add the covariance G·dt/N to the state."""
    problem = _problem_at(model, network, state)
    problem.require_matrices(3, "A noise matrix", "fluctuations and langevin need no matrix.")
    return on_device(problem.matrix(_at(problem, state, _noise_matrix)))


def matrix_of(apply: Callable[[Array], Array], system: System) -> Float[Array, "m m"]:
    """The matrix of a linear map on the variables, built a few columns at a time."""
    mask = system.mask
    size = mask.size

    def column(index: Array) -> Array:
        return (mask * apply(mask * jax.nn.one_hot(index, size).reshape(mask.shape))).ravel()

    batches = -(-size * system.work // _BATCH_ENTRIES)
    width = -(-size // min(batches, size))
    # Equal batches compile once. The columns past the end are dropped.
    indices = jnp.arange(width * -(-size // width)).reshape(-1, width)
    return jax.lax.map(jax.vmap(column), indices).reshape(-1, size)[:size].T


def _jacobian(system: System, x: Array) -> Array:
    return matrix_of(jax.linearize(system.drift, x)[1], system)


def _noise_matrix(system: System, x: Array) -> Array:
    return matrix_of(system.noise(x).apply, system)


def _problem_at(model: Model, network: Any, state: State) -> Problem:
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, as from initial_state, not {state!r:.80}.")
    require_constant(model, "a State does not say what time it is. Use solve to follow it")
    problem = make_problem(model, network, state._closure, state)
    as_origin(state, problem)
    return problem


def _at(problem: Problem, state: State, function: Callable) -> Array:
    system = problem.system()
    if not checks.is_traced(system.valid) and not system.valid:
        problem.check_rates()
    value = _evaluate(system, problem.variables(state), function=function)
    return checks.require(value, system.valid, Status.INVALID_MODEL.message)


@compiled
def _evaluate(system: System, x: Array, *, function: Callable) -> Array:
    return function(system, x)
