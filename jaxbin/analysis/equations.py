"""A closure's equations at a given state, for people who build on them.

Matrices act on `state.values.ravel()`. The closure is the one that the state belongs to. A state
is first given the stages of the model's durations, as when a run continues from it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.analysis.start import as_origin
from jaxbin.closures.moments import Moments
from jaxbin.closures.posing import make_problem
from jaxbin.closures.problem import Problem, on_device
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status
from jaxbin.core.support import Call
from jaxbin.models._base import Model
from jaxbin.models._opinions import Voter
from jaxbin.models._per_group import PerGroup
from jaxbin.models._seeding import initial_shares
from jaxbin.networks.degrees import Network

_BATCH_ENTRIES = 2**22


def initial_state(
    network: Network, *, initial: float | PerGroup, closure: str | Moments = "ame"
) -> State:
    """Build the state in which nodes are seeded independently, for a model with two states.

    For named states, take the `state` of `solve` with `ts=[0]`.

    Args:
        network: A `Degrees`, a `Groups`, or a graph. Of a bare graph only the degrees are used.
        initial: The probability that a node is in state 1. On `Groups` it may be a `PerGroup`.
        closure: The approximation. From the most accurate to the crudest: "full", "ame",
            `Moments(order)`, "pa", "hmf" or "mf". `Groups` take only the first two.

    Returns:
        A `State`, for `drift`, `jacobian` and `noise_matrix`, or to pass as `initial`.

    Example:
        >>> import jaxbin as jb
        >>> state = jb.initial_state(jb.Degrees.regular(4), initial=0.1)
        >>> print(f"{state.density:.2f} {state.active_links:.2f}")
        0.10 0.18
    """
    problem = make_problem(Call.EQUATIONS, Voter(), network, closure, initial)
    share = initial if isinstance(initial, PerGroup) else checks.number("initial", initial, 0, 1)
    system, seeds = problem.system(), initial_shares(problem.scheme, share, problem.groups)
    return on_device(problem.state(_evaluate(system, seeds, function=_seeded)))


def drift(model: Model, network: Network, state: State) -> State:
    """Evaluate the right-hand side Φ of the mean equations dx/dt = Φ(x).

    Args:
        model: A model with constant parameters.
        network: The network that `state` belongs to.
        state: The state x, from `initial_state` or from a result. It sets the closure.

    Returns:
        A `State` that holds rates of change. For example, its `density` is dm/dt.

    Example:
        With 10% infected, SIS gains 0.9 × 4 × 0.1 × 0.7 and loses 0.1 in unit time:

        >>> import jaxbin as jb
        >>> net = jb.Degrees.regular(4)
        >>> change = jb.drift(jb.models.SIS(0.7), net, jb.initial_state(net, initial=0.1))
        >>> print(f"{change.density:.3f}")
        0.152
    """
    problem = _problem_at(model, network, state)
    return on_device(problem.state(_at(problem, state, System.drift), is_change=True))


def jacobian(model: Model, network: Network, state: State) -> Float[Array, "variables variables"]:
    """Build the Jacobian matrix ∂Φ/∂x of the `drift`.

    It is singular, because the dynamics conserve the nodes of each degree, and count each link from
    both of its ends. Where all nodes are in one state the drift has no derivative: take a state a
    little way from there.

    Args:
        model: A model with constant parameters.
        network: The network that `state` belongs to.
        state: The state x, from `initial_state` or from a result. It sets the closure.

    Returns:
        A dense square matrix. Rows and columns follow `state.values.ravel()`; or that of
        the `drift`, if the model's durations have other stages than the state.

    Example:
        >>> import jaxbin as jb
        >>> net = jb.Degrees.regular(4)
        >>> jb.jacobian(jb.models.SIS(0.7), net, jb.initial_state(net, initial=0.1)).shape
        (10, 10)
    """
    problem = _problem_at(model, network, state)
    problem.require_matrices(3, "A Jacobian", "Use jax.jvp of drift for products with it.")
    return on_device(problem.matrix(_at(problem, state, _jacobian)))


def noise_matrix(
    model: Model, network: Network, state: State
) -> Float[Array, "variables variables"]:
    """Build the noise matrix G. On N nodes, a time dt adds the covariance G·dt/N to the state.

    Args:
        model: A model with constant parameters.
        network: The network that `state` belongs to.
        state: The state x, from `initial_state` or from a result. It sets the closure.

    Returns:
        A dense symmetric matrix. Rows and columns follow `state.values.ravel()`; or that of
        the `drift`, if the model's durations have other stages than the state.

    Example:
        The block of state 1 sums to the rate of all flips, 0.252 + 0.1:

        >>> import jaxbin as jb
        >>> net = jb.Degrees.regular(4)
        >>> noise = jb.noise_matrix(jb.models.SIS(0.7), net, jb.initial_state(net, initial=0.1))
        >>> print(f"{noise[5:, 5:].sum():.3f}")
        0.352
    """
    problem = _problem_at(model, network, state)
    problem.require_matrices(3, "A noise matrix", "fluctuations and langevin need no matrix.")
    return on_device(problem.matrix(_at(problem, state, _noise_matrix)))


def matrix_of(apply: Callable[[Array], Array], system: System) -> Float[Array, "m m"]:
    """The matrix of a linear map on the variables, built a few columns at a time."""
    mask = system.space.mask
    size = mask.size

    def column(index: Array) -> Array:
        return (mask * apply(mask * jax.nn.one_hot(index, size).reshape(mask.shape))).ravel()

    batches = -(-size * system.work // _BATCH_ENTRIES)
    width = -(-size // min(batches, size))
    # Equal batches compile once. The columns past the end are dropped.
    indices = jnp.arange(width * -(-size // width)).reshape(-1, width)
    return jax.lax.map(jax.vmap(column), indices).reshape(-1, size)[:size].T


def _seeded(system: System, seeds: Array) -> Array:
    return system.space.seeded(seeds)


def _jacobian(system: System, x: Array) -> Array:
    return matrix_of(jax.linearize(system.drift, x)[1], system)


def _noise_matrix(system: System, x: Array) -> Array:
    return matrix_of(system.noise(x).apply, system)


def _problem_at(model: Model, network: Any, state: State) -> Problem:
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, as from initial_state, not {state!r:.80}.")
    problem = make_problem(Call.EQUATIONS, model, network, state._closure, state)
    as_origin(state, problem)
    return problem


def _at(problem: Problem, state: State, function: Callable) -> Array:
    system = problem.system()
    if not checks.is_traced(system.traits.valid) and not system.traits.valid:
        problem.check_rates()
    x = problem.variables(state._in_stages_of(problem.scheme))
    value = _evaluate(system, x, function=function)
    return checks.require(value, system.traits.valid, Status.INVALID_MODEL.message)


@compiled
def _evaluate(system: System, x: Array, *, function: Callable) -> Array:
    return function(system, x)
