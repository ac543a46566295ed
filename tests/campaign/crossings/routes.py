"""Second routes to a result, which catch a fault that every way of writing the case shares."""

import collections
import itertools

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxbin as jb
from tests.campaign.crossings import exact, numbers
from tests.campaign.crossings.models import FORMS, payoff_of
from tests.campaign.crossings.networks import NODES, links
from tests.campaign.crossings.numbers import SOLVER, shares_of


def solved(case, ts, **options):
    return case.call(jb.solve, ts, closure=case.closure, **options or initial_of(case))


def initial_of(case):
    return {"initial": case.initial()["initial"]}


def first_shares(case):
    start = case.initial().get("initial")
    return shares_of(case, start) if isinstance(start, jb.State) else case.chances.table.mean(0)


def period_by_period(tally, case, result):
    """Constant rates from switch to switch, with each call starting where the last one ended."""
    tally.close("the start", shares_of(case, result)[:, 0], first_shares(case), 1e-9)
    stops = sorted({0, case.ts[2], case.ts[-1], *(t for t in case.switches if t < case.ts[-1])})
    state = case.initial()["initial"]
    for begin, end in itertools.pairwise(stops):
        state = solved(case.frozen_at(begin), [end - begin], initial=state).state
    tally.close("period by period", shares_of(case, result)[:, -1], shares_of(case, state), SOLVER)
    tally.close("the last state", result.state.values, state.values, SOLVER)


def seeding_variance(tally, case, result):
    chance = case.table[:, case.shown]
    independent = not case.start.exact and not case.start.earlier
    if case.start_kind != "exact_count, mixed":
        variance = independent * np.mean(chance * (1 - chance))
        tally.close("the variance at the start", result.susceptibility[0], variance, 1e-9)
    expected = shares_of(case, solved(case, case.ts))
    tally.close("against solve", shares_of(case, result), expected, SOLVER)


def after_a_long_time(tally, case, result):
    """What is still moving may lack as much as it has moved in the last nine tenths of the time."""
    early, late = shares_of(case, solved(case, [200, 2000])).T
    tally.close("against solve", shares_of(case, result), late, SOLVER + abs(late - early).max())


def euler_steps(tally, case, result):
    """At this size the mean of the runs is that of the theory, but for the error of the steps."""
    mean = numbers.of_runs(case, result)["shares"]
    tally.close("the start", mean.value[:, 0], first_shares(case), error=mean.error[:, 0])
    expected = shares_of(case, solved(case, case.ts))
    tally.close("against solve", mean.value, expected, 2 * float(result.dt), mean.error)


def slope_of_solve(tally, case, result):
    step = 1e-3
    path = solved(case, 0.5 + step * np.array([-2, -1, 1, 2]), **initial_of(case), tolerance=1e-12)
    slope = shares_of(case, path) @ np.array([1, -8, 8, -1]) / (12 * step)
    tally.close("against the slope of solve", shares_of(case, result), slope, SOLVER)


def neither_grows_nor_decays(tally, case, value):
    """Nodes recover at a rate above 0.03, so by these times only the slowest mode is left."""
    at_threshold = case._replace(drive=case.drive._replace(rows=(float(value),)))
    few = {case.names[1]: 1e-14} if case.names else 1e-14
    early, late = solved(at_threshold, [1000, 2000], initial=few).shares[case.state_name(1)]
    tally.close("the growth rate at the threshold", np.log(late / early) / 1000, 0, SOLVER)


def cascade_by_solve(tally, case, result):
    density = solved(case, [*case.ts, 300]).density
    tally.close("against solve", np.append(result.density, result.final_density), density, SOLVER)


def replicator_by_scipy(tally, case, result):
    (a, b), (c, d) = payoff_of(case.weights)

    def slope(t, m):
        advantage = 3 * (c - a) + (a - b - c + d) * (1 + m)
        return case.drive.at(0) / 4 * m * (1 - m) * advantage

    path = solve_ivp(slope, (0, case.ts[-1]), case.table[:1, 1], t_eval=case.ts, rtol=1e-11, atol=0)
    tally.close("against SciPy", result.density, path.y[0], SOLVER)


def by_number(case, states):
    """`NodeStates` as an array shaped (runs, nodes)."""
    number = {case.state_name(state): state for state in case.order}
    return np.array([[number[state] for state in states[node].tolist()] for node in case.nodes]).T


def master_equation(tally, case, result):
    first = shares_of(case, result)[:, :, 0]
    if case.start.exact:
        expected = np.broadcast_to(case.chances.table.mean(0)[:, None], first.shape)
        tally.close("the counts at the start", np.ptp(first, axis=1), 0 * first[:, 0])
        tally.close("the counts at the start", first[:, 0], expected[:, 0])
    found = numbers.of_runs(case, result)
    if not case.kind.has_nodes:
        mean = found["shares"]
        tally.close("the start", mean.value[:, 0], first_shares(case), error=mean.error[:, 0])
        return
    states = by_number(case, result.initial_state)
    if case.start.earlier:
        tally.close("the start", (states != by_number(case, case.initial()["initial"])).sum(), 0)
    elif case.start_kind != "exact_count, mixed":
        chances = case.chances.table
        error = np.sqrt(chances * (1 - chances) / len(states)) + (chances % 1 > 0) / len(states)
        tally.close("the start", np.eye(case.scheme.size)[states].mean(0), chances, error=error)
    laws = exact.follow(case, exact.law_of(case, states), case.ts)
    tally.agree("against the master equation", found, exact.means(case, laws), numbers.ROUNDING)
    replay(tally, case, result, states)


def replay(tally, case, result, states):
    """Each event is a move that could happen, and together they lead to the last state."""
    node_of = {label: node for node, label in enumerate(case.nodes)}
    state_of = {case.state_name(state): state for state in case.order}
    moves = {(move.old, move.new): move for move in case.scheme.moves}
    matrix, states, seen = links(case.graph), states.copy(), collections.defaultdict(list)
    columns = ("run", "time", "node", "old", "new", "neighbour")
    for run, time, node, old, new, cause in zip(*(result.events[c] for c in columns), strict=True):
        node, move = node_of[node], moves[state_of[old], state_of[new]]
        began = max(switch for switch in (0, *case.switches) if switch <= time)
        is_named = pd.isna(cause) is not True
        assert states[run, node] == move.old, f"run {run} moves a node from a state it is not in"
        if is_named:
            assert matrix[node, node_of[cause]], f"run {run} names a node that is no neighbour"
            assert may_cause(case, move, states[run, node_of[cause]]), (
                f"run {run} names a neighbour that adds nothing to the rate of {move}"
            )
        seen[move, began].append((*states[run], node, is_named))
        states[run, node] = move.new
    tally.close("the replayed runs", (states != by_number(case, result.state)).sum(), 0)
    for (move, began), rows in seen.items():
        spontaneous_moves(tally, case, move, began, np.array(rows))


def spontaneous_moves(tally, case, move, time, rows):
    """Where the rate is linear, no neighbour is named as often as the move was spontaneous."""
    states, nodes, named = rows[:, :NODES], rows[:, -2], rows[:, -1]
    alone = tuple(part._replace(forms=(0.0,) * len(FORMS), pair=0.0) for part in case.weights)
    whole, own = (
        exact.rates_in(each, states, time)[move.old, move.new][np.arange(len(rows)), nodes]
        for each in (case, case._replace(weights=alone))
    )
    assert whole.all(), f"{move} happens at the rate 0"
    assert not named[own == whole].any(), f"{move} names a neighbour where none adds to its rate"
    forms = forms_of(case, move)
    if not move.counted or forms["linear"] or forms["share"]:
        chance = 1 - own / whole
        error = np.sqrt(chance @ (1 - chance)) + (chance % 1 > 0).any()
        tally.close(f"the named causes of {move}", named.sum(), chance.sum(), error=error)


def forms_of(case, move):
    return dict(zip(FORMS, case.weights[case.scheme.moves.index(move)].forms, strict=True))


def may_cause(case, move, state):
    """Whether a neighbour in this state raises the rate of the move."""
    if case.scheme.pair_rates and state == move.new:
        return True
    if move.counted and forms_of(case, move)["inhibited"]:  # the others may then be said to help
        return state != move.counted[0]
    return state in move.counted


def stationary_master_equation(tally, case, result):
    assert result.equilibrated
    found = numbers.of_measurement(case, result)
    if case.kind.has_nodes:
        expected = exact.means(case, exact.stationary_law(case))
        tally.agree("against the master equation", found, expected, 1e-8)
    else:
        late = case.call(jb.simulate, [60], size=5 * NODES, runs=300, seed=1, **initial_of(case))
        mean = numbers.of_runs(case, late)["shares"]
        expected = {"shares": numbers.Quantity(mean.value[:, 0], mean.error[:, 0])}
        tally.agree("against simulate", found, expected, numbers.ROUNDING)
