"""Which states of its neighbours the rate of each move counts."""

from typing import Any

import numpy as np

from jaxbin.models._cells import list_cells
from jaxbin.models._multistate import Scheme, rates_at_counts
from jaxbin.models._per_group import in_group
from jaxbin.models._rates import evaluate
from jaxbin.models._timetable import Timetable


def counted_states(
    periods: Timetable, scheme: Scheme, degrees: np.ndarray, groups: Any = None
) -> np.ndarray:
    """For each period, old state and new state, a word with a bit for each state that counts.

    The rates are probed on the classes with these degrees and, if they matter, `groups`.
    """
    of_cell, counts = list_cells(degrees, scheme.kind_count)
    cells = (1.0 * degrees[of_cell], 1.0 * counts, 0 if groups is None else groups[of_cell])
    probe = _of_two if len(scheme.states) == 2 else _of_many
    words = np.zeros((len(periods.places), *[len(scheme.states)] * 2), np.uint64)
    for period, model in enumerate(periods.models()):
        for (old, new), state in probe(model, scheme, *cells):
            words[period, old, new] |= np.uint64(1 << state)
    return words


def _of_two(model: Any, scheme: Scheme, k: Any, counts: Any, group: Any) -> Any:
    """To count one of two states is to count the other, so it is the one that raises the rate."""
    own, pairs = evaluate(model, scheme, k, counts[1:], group)
    # Within a class each cell has one more neighbour in state 1 than the last.
    rises = np.diff(np.asarray(own))[:, counts[1, 1:] > 0]
    for (old, new), rise, pair in zip(scheme.moves, rises, pairs, strict=True):
        found = {1} if (rise > 0).any() else set()
        found |= {0} if (rise < 0).any() else set()
        found |= {new} if pair is not None and np.any(pair) else set()
        yield from (((old, new), state) for state in found)


def _of_many(model: Any, scheme: Scheme, k: Any, counts: Any, group: Any) -> Any:
    """A state counts if one neighbour fewer in it, and no other change, changes the rate."""
    model, given = in_group(model, group), [counts[kind] for kind in scheme.kinds]
    before = rates_at_counts(model, k, given)
    for state, count in enumerate(given):
        after = rates_at_counts(
            model, k, [*given[:state], count - (count > 0), *given[state + 1 :]]
        )
        yield from ((move, state) for move in before if np.any(before[move] != after[move]))
