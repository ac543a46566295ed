"""The mean behaviour in time."""

from __future__ import annotations

from typing import Any

import diffrax
import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from jaxbin.analysis.start import Initial, Start, as_origin, begin, held_state
from jaxbin.analysis.stepping import (
    StepLimits,
    Times,
    as_limits,
    follow_mean,
    is_implicit,
    padded_times,
    range_status,
    start_mean,
)
from jaxbin.analysis.switching import through_periods
from jaxbin.closures.moments import Moments
from jaxbin.closures.problem import make_problem
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import compiled, compiled_quickly, in_slices, on_host
from jaxbin.core.failure import reports_failure
from jaxbin.core.limits import require_device_memory
from jaxbin.core.result import ResultByState
from jaxbin.core.status import first_failure
from jaxbin.core.support import Call
from jaxbin.core.types import Numbers
from jaxbin.models._base import Model
from jaxbin.networks.degrees import Network
from jaxbin.numerics.loops import Loop, loop_for
from jaxbin.numerics.ode import Run, empty_records, save_at


class Solution(ResultByState):
    """What `solve` returns: the mean behaviour in time.

    Attributes:
        ts: The times that were asked for.
        density: The share of nodes in state 1, or in the model's observed state, at each time.
        active_links: The share of links whose ends are in different states.
        state: The whole `State` at the last time. Pass it as `initial` to go on from there.
        states: With `states=True`, the `State` at every time. Otherwise None.
        status: 0, or the `Status` of a failure if you passed `throw=False`.
        closure: The name of the closure.
    """

    ts: Float[Array, " times"]
    density: Float[Array, " times"]
    active_links: Float[Array, " times"]
    state: State
    states: State | None
    status: Int[Array, ""]
    closure: str = eqx.field(static=True, repr=False)


@reports_failure
def solve(
    model: Model,
    network: Network,
    ts: Numbers,
    *,
    initial: Initial,
    closure: str | Moments = "ame",
    states: bool = False,
    tolerance: float | None = None,
    solver: str = "auto",
    max_steps: int | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    throw: bool = True,
) -> Solution:
    """Follow the mean behaviour of an infinite network in time.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`, in the model's parameters, in `initial` and
    in the probabilities of a `Degrees`.

    Args:
        model: A model from `jaxbin.models`, or your own. Any parameter may be a `Schedule`.
        network: A `Degrees`, a `Groups`, or a graph. Of a bare graph only the degrees are used.
        ts: The times at which to report, in increasing order. The dynamics always start at time 0.
        initial: The probability that a node starts in state 1, or the `state` of an earlier result.
            With named states, a dict of shares such as `{"I": 0.01}`, in which the first state
            takes the rest; a single number is the share of the seed state. On `Groups` any share
            may be a `PerGroup`.
        closure: The approximation. From the most accurate to the crudest: "full", "ame",
            `Moments(order)`, "pa", "hmf" or "mf". `Groups` take only the first two.
        states: Whether to return the whole state at every time too, as `states`.
        tolerance: The error allowed in one step. It is summed over the variables, and relative to
            the share of nodes outside the commonest state. The default is 1e-8, or 1e-5 in 32 bits.
        solver: "explicit", "implicit" or "auto". Hubs make the equations stiff, so "auto" is
            implicit for degrees above 60. With more than two states that bound is 500, or 150 on
            `Groups`; and "auto" stays explicit if the rates count several states, or with "full".
        max_steps: The most steps to take; 200,000 by default.
        adjoint: How to differentiate. By default `solve` sees which derivative you are taking. It
            cannot if a `jit` of your own lies in between: then pass `diffrax.ForwardMode()` for
            `jvp` and `jacfwd`, or `diffrax.DirectAdjoint()` for `hessian`.
        throw: Whether a failure raises `SolverError`. If False, the result holds NaN and its
            `status` says why.

    Returns:
        A `Solution`, with the `density`, the `active_links` and the `shares` of all states at each
        time.

    Example:
        An SIS epidemic that starts from 5% of the nodes, each of which has four neighbours:

        >>> import jaxbin as jb
        >>> net = jb.Degrees.regular(4)
        >>> result = jb.solve(jb.models.SIS(infection=0.7), net, [0, 1, 10], initial=0.05)
        >>> print(result.density.round(3))
        [0.05  0.131 0.591]
    """
    ts = checks.times(ts)
    problem = make_problem(Call.SOLVE, model, network, closure, initial, ts, end=ts[-1])
    saved = 2 + problem.group_count + checks.flag("states", states) * problem.variable_count
    require_device_memory(16 * len(ts) * saved, "Keeping every state", "Use fewer times.")
    limits, implicit = as_limits(tolerance, max_steps), is_implicit(problem, solver)
    problem = problem.laid_out(packed=implicit)
    (system, periods), times = problem.in_time(), padded_times(ts, problem, saved)
    start = begin(system, as_origin(initial, problem))
    loop = loop_for((system, start, periods, ts, limits), limits.max_steps, adjoint)
    work, options = system.work * (10 if implicit else 1), {"implicit": implicit, "states": states}

    def advance(run: Run, system: System, start: Start, span: Any, limits: StepLimits) -> Run:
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
    limits: StepLimits,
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
