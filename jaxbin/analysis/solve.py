"""The mean behaviour in time."""

from __future__ import annotations

from typing import cast

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxbin.analysis.driver import Driver, periods_until
from jaxbin.analysis.flows import MeanWithFlows, flows_of
from jaxbin.analysis.mean import Mean
from jaxbin.analysis.start import Initial, Origin, Start, as_origin, begin, held_state
from jaxbin.analysis.stepping import as_limits, padded_times, plan_course, range_status
from jaxbin.closures.moments import Moments
from jaxbin.closures.posing import make_problem
from jaxbin.closures.sampled import Sampled
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import compiled_quickly, on_host
from jaxbin.core.failure import reports_failure
from jaxbin.core.limits import require_device_memory
from jaxbin.core.result import ResultByState
from jaxbin.core.status import first_failure
from jaxbin.core.support import Call
from jaxbin.core.types import Numbers
from jaxbin.models._base import Model
from jaxbin.networks.degrees import Network
from jaxbin.numerics.derivatives import derivatives_of
from jaxbin.numerics.integration import Run, Times, with_samples
from jaxbin.numerics.ode import Stepper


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
    closure: str | Moments | Sampled | None = None,
    states: bool = False,
    flows: bool = False,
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
        network: A `Degrees`, `Groups`, `Links`, or a graph, of which only the degrees are used.
        ts: The times at which to report, in increasing order. The dynamics always start at time 0.
        initial: The probability that a node starts in state 1, or the `state` of an earlier result.
            With named states, a dict of shares such as `{"I": 0.01}`, in which the first state
            takes the rest; a single number is the share of the seed state. On `Groups` any share
            may be a `PerGroup`.
        closure: The approximation. From the most accurate to the crudest: "full", "ame" (the
            default), `Moments(order)`, "pa", "hmf" or "mf". `Groups` take only the first two.
            `Links` take "pa", their default, and "mf", which there follow every node. `Exact`
            takes the mean of simulated runs, and has no use for the next options but `flows`.
        states: Whether to return the whole state at every time too, as `states`.
        flows: Whether to count each move too, as `flows`: `flows["E", "I"]` is how many have been
            made since time 0, for each node, and `flows.by_interval` has the new ones at each time.
        tolerance: The error allowed in one step. It is summed over the variables, and relative to
            the share of nodes outside the commonest state. The default is 1e-8, or 1e-5 in 32 bits.
        solver: "explicit", "implicit" or "auto". Hubs make the equations stiff, so "auto" is
            implicit for degrees above 60. With more than two states that bound is 500, or 150 on
            `Groups`; and there is none if the rates count several states, or with "full". "auto" is
            implicit too if the last time is some ten thousand flips of a node away.
        max_steps: The most steps to take; 200,000 by default.
        adjoint: How to differentiate. By default both modes work. For a `hessian` with a `jit` of
            your own between it and `solve`, pass `diffrax.DirectAdjoint()`.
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
    if isinstance(closure, Sampled):
        unused: dict[str, object] = {
            "tolerance": tolerance,
            "max_steps": max_steps,
            "adjoint": adjoint,
        }
        unused |= {"states": states or None, "solver": None if solver == "auto" else solver}
        for name in (name for name, value in unused.items() if value is not None):
            raise ValueError(f"{closure!r} solves no equations, so {name} does not apply to it.")
        flows = checks.flag("flows", flows)
        return cast(Solution, closure._solve(model, network, ts, initial, flows, throw))
    ts = checks.times(ts)
    problem = make_problem(Call.SOLVE, model, network, closure, initial, ts, end=ts[-1])
    saved = 2 + problem.group_count + checks.flag("states", states) * problem.variable_count
    saved += (
        checks.flag("flows", flows)
        * 4
        * len(problem.scheme.plain.moves)
        * (1 + problem.group_count)
    )
    require_device_memory(16 * len(ts) * saved, "Keeping every state", "Use fewer times.")
    limits, times = as_limits(tolerance, max_steps), padded_times(ts, problem, saved)
    problem, system, schedule, stepper, _ = plan_course(problem, solver, ts[-1])
    origin = as_origin(initial, problem)
    derivatives = derivatives_of((system, origin, schedule, ts, limits), limits.max_steps, adjoint)
    choices = (stepper, derivatives.wanted, states)
    kind = MeanWithFlows if flows else Mean
    run, start = _first_run(system, origin, times, kind=kind, choices=choices)
    mean = kind(system, start, limits.tolerance, *choices)
    work = system.work * (1 if stepper is Stepper.EXPLICIT else 10)
    driver = Driver("solve", work, limits.max_steps, derivatives)
    periods = periods_until(ts[-1], schedule, start)
    run = driver.follow(run, mean, (np.zeros(()), ts[-1]), periods)[0]
    if periods is not None:
        start = start._replace(stuck=periods.stuck[-1])
    records, status = on_host((run.samples.values, run.status))
    observed, shares, by_group, path, *tallies = jax.tree.map(lambda each: each[: len(ts)], records)
    x = run.y[0] if flows else run.y
    solution = Solution(
        ts=ts,
        density=observed[:, 0],
        active_links=observed[:, 1],
        state=problem.state(_last_state(system, start, x, ts[-1] == 0)),
        states=problem.state(path) if states else None,
        status=first_failure(on_host(start.status), status, range_status(shares, observed)),
        closure=problem.closure.name,
        _flows=flows_of(problem, *tallies) if flows else None,
        **problem.result_fields(shares, by_group),
    )
    return problem.answer(solution, throw)


@compiled_quickly
def _first_run(
    system: System,
    origin: Origin,
    times: Times,
    *,
    kind: type[Mean | MeanWithFlows],
    choices: tuple[Stepper, bool, bool],
) -> tuple[Run, Start]:
    mean = kind(system, start := begin(system, origin), np.zeros(()), *choices)
    y: PyTree = mean.first_state()
    return with_samples(mean.first_run(y), mean, times), start


def _last_state(system: System, start: Start, x: Array, at_start: Array) -> Array:
    if checks.is_traced((start.stuck, at_start)) or start.stuck or at_start:
        return _held_state(system, start, x, at_start)
    return x


@compiled_quickly
def _held_state(system: System, start: Start, x: Array, at_start: Array) -> Array:
    return held_state(system, start, x, at_start)
