"""What `initial` means."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.closures.problem import Problem
from jaxbin.closures.state import State
from jaxbin.closures.system import Shares, System, Variables
from jaxbin.core import checks
from jaxbin.core.compilation import compiled_quickly, on_host
from jaxbin.core.status import Status, failure, first_failure

Initial = float | Array | State


class Origin(NamedTuple):
    """A user's `initial`: either the shares of independent seeds, or the variables themselves."""

    seeds: Any = None
    x: Any = None


class Start(NamedTuple):
    """The state at time 0.

    Where every node is in one state the drift is not differentiable, and the right derivative is
    the one-sided limit. So dynamics run from `x`, which has a tiny share of the other state; and
    where `stuck` says that nothing ever happens from `exact`, only their derivatives are kept.
    """

    x: Variables
    exact: Variables
    shares: Shares
    stuck: Array
    symmetric: Array
    first_step: Array
    status: Array


def smallest_seed() -> float:
    """A tiny share that replaces 0, so that gradients are one-sided limits."""
    return checks.by_precision(1e-60, 1e-9)


def seeds_of(density: Any) -> Origin:
    """Independent seeds with this probability."""
    shares = checks.numpy_for(density).stack([1 - density, density])
    return Origin(seeds=shares.astype(checks.float_dtype()))


def as_origin(initial: Any, problem: Problem) -> Origin:
    """Check a user's `initial`. A traced probability is checked by `begin`."""
    if isinstance(initial, State):
        if initial._is_change or jnp.ndim(initial.values) != 2:
            raise ValueError("initial must be one state: not a path, a batch or a change of state.")
        if "mf" in (initial._closure.name, problem.closure.name):
            return seeds_of(on_host(initial.density).clip(0, 1))
        return Origin(x=problem.variables(initial))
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
        return seeds_of(value)
    value = checks.number("initial", value, 0, 1)
    if 0 < value < smallest_seed():
        raise ValueError(f"initial must be 0 or at least {smallest_seed():g}, not {value:g}.")
    return seeds_of(value)


def as_exact_count(exact_count: Any, initial: Any) -> bool:
    """Check a user's `exact_count`, which says how a probability `initial` is realised."""
    if checks.flag("exact_count", exact_count) and isinstance(initial, State):
        raise ValueError("exact_count applies when initial is a probability, not a state.")
    return bool(exact_count)


@compiled_quickly
def begin(system: System, origin: Origin) -> Start:
    """The start of the dynamics, and the status of the problem so far."""
    if origin.x is None:
        shares, valid = origin.seeds, (origin.seeds >= 0).all()
        exact = system.seeded(jnp.clip(shares, 0, 1))
    else:
        valid = system.misfit(origin.x) < checks.by_precision(1e-6, 1e-3)
        # This correction is as small as rounding, but it carries the derivatives in P_k.
        centre = system.seeded(jax.lax.stop_gradient(system.shares(origin.x)))
        exact = centre + system.conserving(origin.x, origin.x - centre)
        shares = system.shares(exact)
    pure = shares.min() <= 0
    nudged = with_value(shares, jnp.where(valid, jnp.maximum(shares, smallest_seed()), 0.5))
    x = system.seeded(nudged)
    if origin.x is not None:
        x = jnp.where(pure | ~valid, x, exact)
    return Start(
        x=x,
        exact=jax.lax.stop_gradient(exact),
        shares=nudged,
        stuck=pure & system.absorbing[shares.argmax()],
        symmetric=system.is_symmetric(x),
        # So short that a tiny share of a state, if it is fed, does not outgrow its Jacobian.
        first_step=jax.lax.stop_gradient(1e-2 * jnp.sqrt(nudged.min()) / system.rate_scale),
        status=first_failure(
            failure(~system.valid, Status.INVALID_MODEL), failure(~valid, Status.INVALID_INITIAL)
        ),
    )


def with_value(derivatives_of: Array, value: Array) -> Array:
    """`value`, with the derivatives of another array."""
    return jax.lax.stop_gradient(value) + (derivatives_of - jax.lax.stop_gradient(derivatives_of))


def hold(start: Start, minority: Array, quantity: Array, exact: Any, now: Any = False) -> Array:
    """A quantity of a state, or its `exact` value at the start if the dynamics cannot leave.

    Its derivatives hold while the `minority` of that state is still small. That covers any growth
    up to a factor of 1e48; beyond it they are dropped.
    """
    linear = minority < checks.by_precision(1e-12, 1e-3)
    held = with_value(jnp.where(linear | now, quantity, 0.0), exact)
    return jnp.where(start.stuck | now, held, quantity)


def held_state(system: System, start: Start, x: Variables, now: Any = False) -> Variables:
    """`hold` for the state itself."""
    return hold(start, system.minority(x), x, start.exact, now)
