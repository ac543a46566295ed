"""Steady states."""

from __future__ import annotations

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxbin.analysis.limit import MAX_STEPS, find_limit, with_derivatives
from jaxbin.analysis.start import Initial, as_origin
from jaxbin.analysis.stepping import as_max_steps
from jaxbin.closures.moments import Moments
from jaxbin.closures.posing import make_problem
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.failure import reports_failure
from jaxbin.core.result import ResultByState
from jaxbin.core.support import Call
from jaxbin.models._base import Model
from jaxbin.networks.degrees import Network


class SteadyState(ResultByState):
    """What `steady_state` returns: the mean behaviour at long times.

    Attributes:
        density: The share of nodes in state 1, or in the model's observed state.
        active_links: The share of links whose ends are in different states.
        state: The whole `State`. It can be the `initial` of another call.
        status: 0, or the `Status` of a failure if you passed `throw=False`.
        closure: The name of the closure.
    """

    density: Float[Array, ""]
    active_links: Float[Array, ""]
    state: State
    status: Int[Array, ""]
    closure: str = eqx.field(static=True, repr=False)


@reports_failure
def steady_state(
    model: Model,
    network: Network,
    *,
    initial: Initial,
    closure: str | Moments | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> SteadyState:
    """Find the state in which an infinite network comes to rest.

    The dynamics are followed from `initial`, so where there are several steady states, `initial`
    picks one. A start that nothing can leave, such as no infected node, stays as it is even if it
    is unstable. So does a start that is symmetric between the two states.

    It works under `jax.jit`, `jax.vmap` and both modes of autodiff. That includes limits that
    depend on the path, such as the final size of an SIR epidemic.

    Args:
        model: A model from `jaxbin.models`, or your own.
        network: A `Degrees`, `Groups`, `Links`, or a graph, of which only the degrees are used.
        initial: The probability that a node starts in state 1, or the `state` of an earlier result.
            With named states, a dict of shares such as `{"I": 0.01}`, in which the first state
            takes the rest; a single number is the share of the seed state. On `Groups` any share
            may be a `PerGroup`.
        closure: The approximation. From the most accurate to the crudest: "full", "ame" (the
            default), `Moments(order)`, "pa", "hmf" or "mf". `Groups` take only the first two.
            `Links` take "pa", their default, and "mf", which there follow every node.
        max_steps: The most steps to take; 4,096 by default.
        throw: Whether a failure raises `SolverError`. If False, the result holds NaN and its
            `status` says why.

    Returns:
        A `SteadyState`, with the `density`, the `active_links` and the `shares` of all states.

    Example:
        The endemic level of SIS, and the share that an SIR epidemic ever reaches:

        >>> import jaxbin as jb
        >>> net = jb.Degrees.regular(4)
        >>> endemic = jb.steady_state(jb.models.SIS(infection=0.7), net, initial=0.05)
        >>> print(f"{endemic.density:.3f}")
        0.591
        >>> over = jb.steady_state(jb.models.SIR(infection=0.7), net, initial=0.01)
        >>> print(f"{over.shares['R']:.3f}")
        0.621
    """
    problem = make_problem(Call.STEADY_STATE, model, network, closure, initial).laid_out(
        packed=True
    )
    max_steps = int(as_max_steps(max_steps, MAX_STEPS))
    system, origin = problem.system(), as_origin(initial, problem)
    limit = find_limit(system, origin, max_steps)
    x, observed, shares, by_group = limit.x, limit.observed, limit.shares, limit.by_group
    if checks.is_traced((system, origin)):
        x = with_derivatives(system, origin, limit, max_steps)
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
