"""The mean behaviour in time."""

from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbin.analysis.problem import answer, compartment_count, pose, variable_count
from jaxbin.analysis.start import Initial, as_initial, begin, hold
from jaxbin.analysis.stepping import Settings, as_settings, evolve, range_status
from jaxbin.closures.base import Closure
from jaxbin.closures.dynamics import Dynamics, Problem
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.compilation import compiled
from jaxbin.core.limits import require_memory
from jaxbin.core.result import Result, blank_failed
from jaxbin.core.status import first_failure
from jaxbin.models._base import Model


class Solution(Result):
    """The mean behaviour at the times `ts`. `state` is the one at the last of them."""

    ts: Float[Array, " times"]
    density: Float[Array, " times"]
    active_links: Float[Array, " times"]
    state: State
    states: State | None
    status: Int[Array, ""]
    closure: str = eqx.field(static=True, repr=False)


@checks.spelt
def solve(
    model: Model,
    network: Any,
    ts: ArrayLike,
    *,
    initial: Initial,
    closure: str | Closure = "ame",
    states: bool = False,
    tolerance: float | None = None,
    solver: str = "auto",
    max_steps: int | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    throw: bool = True,
) -> Solution:
    """The density and the active links of an infinite network at the times `ts`.

    Args:
        model: The rates.
        network: `Degrees`, or a graph, whose degree distribution is used.
        ts: Times in increasing order. Time starts at 0, whatever `ts[0]` is.
        initial: The probability that a node starts in state 1, or an earlier result's `state`.
        closure: "ame", "pa", "hmf", "mf" or `Moments(order)`.
        states: Also return the state at every time, as `states`.
        tolerance: The error allowed in a step, summed over the variables and relative to the
            share of the rarer state. The default is 1e-8, or 1e-5 in 32 bits.
        solver: "explicit", "implicit", or "auto", which is implicit for degrees above 60.
        max_steps: The most steps to take; 200,000 by default.
        adjoint: How diffrax differentiates. Pass `diffrax.ForwardMode()` for `jvp` and `jacfwd`.
        throw: Raise on failure. If False, return NaN and a `status`.
    """
    problem, ts = pose(model, network, closure), checks.times(ts)
    if checks.flag("states", states):
        require_memory(
            16 * len(ts) * variable_count(problem), "Keeping every state", "Use fewer times."
        )
    settings = as_settings(problem, tolerance, max_steps, solver, adjoint)
    return answer(
        problem, _solve(problem, ts, as_initial(initial, problem), settings, states), throw
    )


@compiled(compartment_count, watched=True)
def _solve(
    problem: Problem, ts: Array, initial: Array | State, settings: Settings, states: bool
) -> Solution:
    dynamics = Dynamics(problem, packed=settings.implicit)
    start = begin(dynamics, initial)

    def state_at(t: Array, x: Array, _: None) -> Array:
        return hold(start, x, x, start.exact, t == 0)

    def record(t: Array, x: Array, _: None) -> tuple[Array, Array | None]:
        x = state_at(t, x, None)
        return dynamics.observe(x), x if states else None

    saved = [diffrax.SubSaveAt(ts=ts, fn=record), diffrax.SubSaveAt(t1=True, fn=state_at)]
    solution, status = evolve(dynamics, start, ts[-1], diffrax.SaveAt(subs=saved), settings)
    (observed, path), final = solution.ys
    return blank_failed(
        Solution(
            ts=ts,
            density=observed[:, 0],
            active_links=observed[:, 1],
            state=problem.state(dynamics.unpack(final[0])),
            states=problem.state(dynamics.unpack(path)) if states else None,
            status=first_failure(status, range_status(observed)),
            closure=problem.closure.name,
        )
    )
