"""What each run adds to the means by group, without a table of runs, times and groups.

A run's value at a time is a sum over its moves until then. So a product of that table with numbers
for each run and time, or with numbers for each group and time, costs a pass through the logs.
"""

from typing import NamedTuple

import numpy as np

from jaxbin.exact.averages import ByGroup
from jaxbin.simulation.configuration import state_of
from jaxbin.simulation.events import Logs
from jaxbin.simulation.flows import move_numbers
from jaxbin.simulation.jit import inlined, kernel
from jaxbin.simulation.plan import PlannedRuns


class _Observed(NamedTuple):
    """Row 0 of a group is its density. Each move has two more, if `numbers` is not empty."""

    bits: int
    groups: np.ndarray
    weights: np.ndarray
    numbers: np.ndarray
    ts: np.ndarray


def summed_over_runs(
    planned: PlannedRuns, logs: Logs, factors: np.ndarray, flows: bool
) -> ByGroup[np.ndarray]:
    """The sum of each run's values by group, times its factor at that time."""
    if not (groups := planned.simulator.groups):
        return ByGroup(None, None)
    moves, times = len(planned.simulator.scheme.moves) * flows, factors.shape[1]
    table = np.zeros((len(groups._labels), 1 + 2 * moves, times))
    _multiply(_observed(planned, flows), logs, factors, table, True)
    sums = table.transpose(2, 0, 1) / groups.sizes[:, None]
    return ByGroup(sums[..., 0], sums[..., 1:].reshape(times, -1, moves, 2) if flows else None)


def weighed_by_run(planned: PlannedRuns, logs: Logs, weights: ByGroup[np.ndarray]) -> np.ndarray:
    """The transpose: for each run and time, its values by group times their weights."""
    sums, groups = np.zeros((len(logs.counts), planned.plan.ts.size)), planned.simulator.groups
    given = [each for each in weights if each is not None]
    if groups and any(each.any() for each in given):
        rows = np.dstack([each.reshape(*each.shape[:2], -1) for each in given])
        table = (rows / groups.sizes[:, None]).transpose(1, 2, 0).astype(float, "C")
        _multiply(_observed(planned, weights.flows is not None), logs, sums, table, False)
    return sums


def _observed(planned: PlannedRuns, flows: bool) -> _Observed:
    simulator = planned.simulator
    assert simulator.groups is not None
    numbers = move_numbers(simulator.scheme) if flows else np.empty((0, 0), np.int64)
    weights, of_node = simulator.scheme.weights.astype(float), simulator.groups._of_node
    return _Observed(simulator.bits, of_node.astype(np.int64), weights, numbers, planned.plan.ts)


@kernel
def _multiply(
    observed: _Observed, logs: Logs, by_run: np.ndarray, table: np.ndarray, into_table: bool
) -> None:
    bits, groups, weights, numbers, ts = observed
    states = np.empty(groups.size, np.uint8)
    for run in range(len(by_run)):
        own, sample = by_run[run], 0
        for node in range(groups.size):
            states[node] = state = state_of(logs.initial[run], node, bits)
            _add(own, table, groups[node], 0, weights[state], 0, ts.size, into_table)
        for row in range(logs.starts[run], logs.starts[run + 1]):
            while ts[sample] < logs.times[row]:
                sample += 1
            node, new = logs.nodes[row], logs.new[row]
            old, group, states[node] = states[node], groups[node], new
            _add(own, table, group, 0, weights[new] - weights[old], sample, ts.size, into_table)
            if numbers.size:
                _add(own, table, group, 1 + 2 * numbers[old, new], 1.0, sample, ts.size, into_table)
                _add(
                    own,
                    table,
                    group,
                    2 + 2 * numbers[old, new],
                    1.0,
                    sample,
                    sample + 1,
                    into_table,
                )


@inlined
def _add(
    own: np.ndarray,
    table: np.ndarray,
    group: int,
    row: int,
    change: float,
    first: int,
    last: int,
    into_table: bool,
) -> None:
    for sample in range(np.uint64(first), np.uint64(last if change else first)):
        if into_table:
            table[group, row, sample] += change * own[sample]
        else:
            own[sample] += change * table[group, row, sample]
