"""A closure's equations at a given state, for people who build on them.

Matrices act on `state.values.ravel()`. The closure is the one that the state belongs to.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.analysis.problem import check_rates, compartment_count, pose, require_matrices
from jaxbin.analysis.start import as_initial
from jaxbin.closures.base import Closure
from jaxbin.closures.dynamics import Dynamics, Problem
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status
from jaxbin.models._base import Model
from jaxbin.models._opinions import Voter

_BATCH_ENTRIES = 2**21


def initial_state(network: Any, *, initial: float, closure: str | Closure = "ame") -> State:
    """The state in which each node is in state 1 with probability `initial`, independently."""
    return _seeded(pose(Voter(), network, closure), checks.number("initial", initial, 0, 1))


def drift(model: Model, network: Any, state: State) -> State:
    """The rate of change Φ of the state."""
    problem = _pose_at(model, network, state)
    return problem.state(_evaluate(problem, Dynamics.drift, state.values), is_change=True)


def jacobian(model: Model, network: Any, state: State) -> Float[Array, "variables variables"]:
    """∂Φ/∂x. It is singular, since the class totals and the balance of links are conserved.

    Where every node is in one state the drift is not differentiable: ask a little inside.
    """
    problem = _pose_at(model, network, state)
    require_matrices(problem, 3, "A Jacobian", "Use jax.jvp of drift for products with it.")
    return _evaluate(problem, _jacobian, state.values)


def noise_matrix(model: Model, network: Any, state: State) -> Float[Array, "variables variables"]:
    """G: in a time dt, N nodes add the covariance G·dt/N to the state."""
    problem = _pose_at(model, network, state)
    require_matrices(problem, 3, "A noise matrix", "fluctuations and langevin need no matrix.")
    return _evaluate(problem, _noise_matrix, state.values)


def matrix_of(apply: Callable[[Array], Array], dynamics: Dynamics) -> Float[Array, "m m"]:
    """The matrix of a linear map on the variables, built a few columns at a time."""
    size = 2 * dynamics.cells.count

    def column(index: Array) -> Array:
        return apply(jax.nn.one_hot(index, size).reshape(2, -1)).ravel()

    batches = -(-size * dynamics.footprint // _BATCH_ENTRIES)
    width = -(-size // min(batches, size))
    # Equal batches compile once. The columns past the end are dropped.
    indices = jnp.arange(width * -(-size // width)).reshape(-1, width)
    return jax.lax.map(jax.vmap(column), indices).reshape(-1, size)[:size].T


def _jacobian(dynamics: Dynamics, x: Array) -> Array:
    return matrix_of(jax.linearize(dynamics.drift, x)[1], dynamics)


def _noise_matrix(dynamics: Dynamics, x: Array) -> Array:
    return matrix_of(dynamics.noise(x).apply, dynamics)


def _pose_at(model: Model, network: Any, state: State) -> Problem:
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, as from initial_state, not {state!r:.80}.")
    problem = pose(model, network, state._closure)
    as_initial(state, problem)
    check_rates(problem)
    return problem


@compiled(compartment_count)
def _seeded(problem: Problem, initial: Array) -> State:
    return problem.state(Dynamics(problem).seeded(jnp.stack([1 - initial, initial])))


def _evaluate(problem: Problem, function: Callable, x: Array) -> Array:
    value, valid = _compiled(problem, function, x)
    return checks.require(value, valid, Status.INVALID_MODEL.message)


@compiled(compartment_count)
def _compiled(problem: Problem, function: Callable, x: Array) -> tuple[Array, Array]:
    dynamics = Dynamics(problem)
    return function(dynamics, x), dynamics.rates.valid
