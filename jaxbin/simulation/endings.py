"""Runs to the end: which processes have none, and how long to wait for one."""

import numpy as np
from jaxtyping import Bool, Float

from jaxbin.core.status import NoAnswerError, SolverError, Status
from jaxbin.models._base import Model
from jaxbin.models._move_graph import move_graph
from jaxbin.models._timetable import in_period, timetable
from jaxbin.simulation.simulator import Simulator

# In the units of the loops' work: some seconds on a small network.
_LEAST_PATIENCE, _PATIENCE_PER_LINK = 2**31, 2**10


def require_an_end(simulator: Simulator) -> None:
    """Refuse a last time of inf if, after the last switch, no state lets a node rest."""
    periods, scheme = simulator.periods, simulator.scheme
    _, happens = simulator.probe(in_period(periods.model, periods.places[-1]))
    restless = {old for old, _ in simulator.durations}
    sources = np.array([old for old, _ in scheme.moves])
    restless |= {state for state in sources if happens[sources == state].any(0).all()}
    if len(restless) == len(scheme.states):
        raise NoAnswerError(
            f"The last time is inf, but {type(periods.model).__name__} never comes to rest: a node "
            "leaves every state, whatever its neighbours are. Give a finite last time, or take "
            "stationary averages with measure.",
            Status.NO_STEADY_STATE,
        )


def patience(simulator: Simulator) -> int:
    """The work that one run may take, from its last finite time to its end."""
    size, degrees, weights, _ = simulator.graphs.ensemble
    return max(_LEAST_PATIENCE, int(_PATIENCE_PER_LINK * (size + degrees @ weights)))


def not_ended(model: Model, run: int, moves: int) -> SolverError:
    """The error for a run that has outlasted the `patience`."""
    return SolverError(
        f"The last time is inf, but run {run} of {type(model).__name__} had not come to rest after "
        f"{moves:,} moves, and was stopped. It may never end, as in an endemic state. Give a "
        "finite last time: there is no limit on the work then, and end_time still has the runs "
        "that come to rest by it.",
        Status.MAX_STEPS,
    )


def before_later_switches(
    simulator: Simulator,
    last_time: float,
    end_times: Float[np.ndarray, " runs"],
    present: Bool[np.ndarray, "runs states"],
) -> Float[np.ndarray, " runs"]:
    """The end times, but inf where a switch from the last time on could wake the states present."""
    periods, scheme, end_times = (
        timetable(simulator.periods.model),
        simulator.scheme,
        end_times.copy(),
    )
    for places in periods.places[1:][periods.switches >= last_time]:
        resting = np.flatnonzero(end_times < np.inf)
        if not resting.size:
            break
        counts, happens = simulator.probe(in_period(periods.model, places))
        graph = move_graph(scheme.moves, scheme.kinds, counts, happens)  # type: ignore[arg-type]
        end_times[resting[np.any(graph.possible(present[resting]), 1)]] = np.inf  # type: ignore[arg-type]
    return end_times
