"""Closed-out sets and parts, on random graphs of moves."""

import itertools

import numpy as np
import pytest

from jaxbin.models._move_graph import move_graph


def random_graph(rng, states):
    """Each move is spontaneous, or needs one state among the neighbours."""
    pairs = list(itertools.permutations(range(states), 2))
    moves = [pairs[i] for i in rng.choice(len(pairs), rng.integers(2, 2 * states), replace=False)]
    needed = rng.integers(-1, states, len(moves))
    counts = np.array(list(itertools.product([0, 1], repeat=states))).T
    happens = (needed[:, None] < 0) | (counts[needed] > 0)
    return move_graph(moves, range(states), counts, happens), list(zip(moves, needed, strict=True))


@pytest.mark.parametrize("states", [3, 4, 5])
def test_no_move_enters_a_closed_out_set_or_leaves_a_part(states):
    rng, found = np.random.default_rng(states), 0
    for _ in range(100):
        graph, moves = random_graph(rng, states)
        parts = graph.parts(graph.every)
        assert all(parts[old] == parts[new] for (old, new), _ in moves)
        for closed in graph.closed_sets(parts, graph.every):
            entries = [needed for (old, new), needed in moves if closed[new] and not closed[old]]
            assert all(needed >= 0 and closed[needed] for needed in entries)
            assert bool(entries) == closed.any()
            found += closed.any()
    assert found > 50
