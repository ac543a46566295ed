"""What `initial` means."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.closures.dynamics import Dynamics, Problem, Variables, minority
from jaxbin.closures.mean_field import MeanField
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.numerics.averages import ratio

Initial = float | Array | State


class Start(NamedTuple):
    """The state at time 0.

    Where every node is in one state the drift is not differentiable, and the right derivative is
    the one-sided limit. So dynamics run from `x`, which has a trace of the other state; and where
    `stuck` says that nothing ever happens from `exact`, only their derivatives are kept.
    """

    x: Variables
    exact: Variables
    shares: Float[Array, " 2"]
    stuck: Array
    status: Array


def smallest_seed() -> float:
    """The trace of a state that stands for none of it."""
    return checks.by_precision(1e-60, 1e-9)


def as_initial(initial: Any, problem: Problem) -> Any:
    """A user's `initial` as a number or a state. A traced probability is checked by `begin`."""
    if isinstance(initial, State):
        return _as_state(initial, problem)
    if hasattr(initial, "state") and isinstance(initial.state, State):
        raise TypeError("initial takes a result's state, not the result: pass result.state.")
    try:
        value = checks.floats("initial", initial)
    except TypeError:
        raise TypeError(
            "initial must be the probability of state 1, or the state of an earlier theoretical "
            f"result, not {initial!r:.80}."
        ) from None
    if checks.is_traced(value) and value.ndim == 0:
        return value
    value = checks.number("initial", value, 0, 1)
    if 0 < value < smallest_seed():
        raise ValueError(f"initial must be 0 or at least {smallest_seed():g}, not {value:g}.")
    return value


def as_exact_count(exact_count: Any, initial: Any) -> bool:
    """Check a user's `exact_count`, which says how a probability `initial` is realised."""
    if checks.flag("exact_count", exact_count) and isinstance(initial, State):
        raise ValueError("exact_count applies when initial is a probability, not a state.")
    return bool(exact_count)


def _as_state(state: State, problem: Problem) -> Array | State:
    if state._is_change or jnp.ndim(state.values) != 2:
        raise ValueError("initial must be one state: not a path, a batch or a change of state.")
    if isinstance(state._closure, MeanField) or isinstance(problem.closure, MeanField):
        return jnp.clip(state.density, 0, 1)
    if state._degrees != problem.network._degrees:
        raise ValueError("initial is a state on a network with other degrees than this one.")
    return state


def begin(dynamics: Dynamics, initial: Array | State) -> Start:
    """The start of the dynamics, and the status of the problem so far."""
    if isinstance(initial, State):
        exact, valid = _adopt(dynamics, initial)
        shares = exact.sum(1)
    else:
        shares, valid = jnp.stack([1 - initial, initial]), (initial >= 0) & (initial <= 1)
        exact = dynamics.seeded(jnp.clip(shares, 0, 1))
    pure = shares.min() <= 0
    nudged = with_value(shares, jnp.where(valid, jnp.maximum(shares, smallest_seed()), 0.5))
    x = dynamics.seeded(nudged)
    if isinstance(initial, State):
        x = jnp.where(pure | ~valid, x, exact)
    exact = jax.lax.stop_gradient(exact)
    stuck = pure & dynamics.absorbing[shares.argmax()]
    status = first_failure(dynamics.status, failure(~valid, Status.INVALID_INITIAL))
    return Start(x, exact, nudged, stuck, status)


def _adopt(dynamics: Dynamics, state: State) -> tuple[Variables, Array]:
    """A state in this closure's variables, and whether it belongs to this network."""
    x = state.values
    if state._closure != dynamics.closure:
        x = dynamics.project(state._closure.lift(x, state._degrees, ratio))
    x = dynamics.pack(x)
    totals = dynamics.pattern.totals(x)
    valid = jnp.abs(totals - dynamics.totals).sum() < checks.by_precision(1e-6, 1e-3)
    # This correction is as small as rounding, but it carries the derivatives in P_k.
    centre = dynamics.seeded(jax.lax.stop_gradient(x.sum(1)))
    return centre + dynamics.conserving(x, x - centre), valid


def first_step(dynamics: Dynamics, start: Start) -> Array:
    """A step short enough that a trace of a state, if it is fed, does not outgrow its Jacobian."""
    return jax.lax.stop_gradient(1e-2 * jnp.sqrt(start.shares.min()) / dynamics.pace)


def with_value(derivatives_of: Array, value: Array) -> Array:
    """`value`, with the derivatives of another array."""
    return jax.lax.stop_gradient(value) + (derivatives_of - jax.lax.stop_gradient(derivatives_of))


def hold(start: Start, x: Variables, quantity: Array, exact: Array, now: Any = False) -> Array:
    """A quantity of the state x, or its `exact` value at the start if the dynamics cannot leave.

    Its derivatives hold while the trace of the other state is still small. That covers any growth
    up to a factor of 1e48; beyond it they are dropped.
    """
    linear = minority(x) < checks.by_precision(1e-12, 1e-3)
    held = with_value(jnp.where(linear | now, quantity, 0.0), exact)
    return jnp.where(start.stuck | now, held, quantity)
