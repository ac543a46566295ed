"""The mean behaviour in time."""

from typing import Any

import diffrax
import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbin.analysis.start import Initial, Start, as_origin, begin, held_state
from jaxbin.analysis.stepping import (
    Limits,
    Times,
    as_limits,
    follow_mean,
    is_implicit,
    padded_times,
    range_status,
    start_mean,
)
from jaxbin.analysis.switching import through_periods
from jaxbin.closures.base import Closure
from jaxbin.closures.problem import make_problem
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import compiled, compiled_quickly, in_slices, on_host
from jaxbin.core.limits import require_device_memory
from jaxbin.core.result import ResultByState
from jaxbin.core.status import first_failure
from jaxbin.models._base import Model
from jaxbin.numerics.loops import Loop, loop_for
from jaxbin.numerics.ode import Run, empty_records, save_at


class Solution(ResultByState):
    """The mean behaviour at the times `ts`. `state` is the one at the last of them."""

    ts: Float[Array, " times"]
    density: Float[Array, " times"]
    active_links: Float[Array, " times"]
    state: State
    states: State | None
    status: Int[Array, ""]
    closure: str = eqx.field(static=True, repr=False)


@checks.check_keywords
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
        model: The rates. Any numeric parameter may be a `Schedule`.
        network: `Degrees`, `Groups`, or a graph, whose degree distribution is used.
        ts: Times in increasing order. Time starts at 0, whatever `ts[0]` is.
        initial: The probability that a node starts in state 1, or an earlier result's `state`.
            With named states: a dict of shares, in which the first state takes the rest, or the
            share of the seed state. On `Groups` each share may be a `PerGroup`.
        closure: "ame", "full", "pa", "hmf", "mf" or `Moments(order)`. On `Groups`, the first two.
        states: Also return the state at every time, as `states`.
        tolerance: The error allowed in a step, summed over the variables and relative to the
            share outside the commonest state. The default is 1e-8, or 1e-5 in 32 bits.
        solver: "explicit", "implicit", or "auto", which is implicit for degrees above 60. With
            more than two states that is 500, or 150 on `Groups`, and never if there are more than
            two kinds.
        max_steps: The most steps to take; 200,000 by default.
        adjoint: How to differentiate. By default that follows the derivative being taken, unless a
            `jit` of your own lies in between and hides it. There, pass `diffrax.ForwardMode()` for
            `jvp` and `jacfwd`, and `diffrax.DirectAdjoint()` for `hessian`.
        throw: Raise on failure. If False, return NaN and a `status`.
    """
    ts = checks.times(ts)
    problem = make_problem(model, network, closure, initial, ts, end=ts[-1])
    saved = 2 + problem.group_count + checks.flag("states", states) * problem.variable_count
    require_device_memory(16 * len(ts) * saved, "Keeping every state", "Use fewer times.")
    limits, implicit = as_limits(tolerance, max_steps), is_implicit(problem, solver)
    problem = problem.laid_out(packed=implicit)
    (system, periods), times = problem.in_time(), padded_times(ts, problem, saved)
    start = begin(system, as_origin(initial, problem))
    loop = loop_for((system, start, periods, ts, limits), limits.max_steps, adjoint)
    work, options = system.work * (10 if implicit else 1), {"implicit": implicit, "states": states}

    def advance(run: Run, system: System, start: Start, span: Any, limits: Limits) -> Run:
        arguments = (system, start, times.since(span[0]), span[1] - span[0], limits)
        return in_slices("solve", work, _follow, run, *arguments, loop=loop, **options)

    run = _start(system, start, count=len(times.ts), **options)
    run, start, _ = through_periods(
        advance, run, system, start, periods, ts[-1], limits, implicit=implicit, inputs=ts
    )
    records, status = on_host((run.records, run.status))
    observed, shares, by_group, path = jax.tree.map(lambda values: values[: len(ts)], records)
    solution = Solution(
        ts=ts,
        density=observed[:, 0],
        active_links=observed[:, 1],
        state=problem.state(_last_state(system, start, run.y, ts[-1])),
        states=problem.state(path) if states else None,
        status=first_failure(on_host(start.status), status, range_status(observed)),
        closure=problem.closure.name,
        **problem.result_fields(shares, by_group),
    )
    return problem.answer(solution, throw)


def _recorder(system: System, start: Start, states: bool) -> Any:
    def record(t: Array, x: Array) -> tuple[Array | None, ...]:
        x = held_state(system, start, x, t == 0)
        return system.observe(x), system.shares(x), system.by_group(x), x if states else None

    return record


@compiled_quickly
def _start(system: System, start: Start, *, count: int, implicit: bool, states: bool) -> Run:
    records = empty_records(count, _recorder(system, start, states), 0.0, start.x)
    return start_mean(system, start, implicit, records)


@compiled
def _follow(
    run: Run,
    until: Any,
    system: System,
    start: Start,
    times: Times,
    end: Array,
    limits: Limits,
    *,
    implicit: bool,
    states: bool,
    loop: Loop,
) -> Run:
    save = save_at(*times, _recorder(system, start, states), loop)
    options = {"until": until, "loop": loop, "save": save}
    return follow_mean(run, system, start, end, limits, implicit, **options)


@compiled_quickly
def _last_state(system: System, start: Start, x: Array, t: Array) -> Array:
    return held_state(system, start, x, t == 0)
