"""The degrees of one random graph, drawn from an ensemble."""

import numpy as np

from jaxbin.networks.random_graphs import Ensemble
from jaxbin.simulation.jit import inlined, kernel
from jaxbin.simulation.rng import below, uniform

_DRAWS = 200
_NOT_GRAPHICAL = (
    "No simple graph of this size has these degrees: the largest need more neighbours than the "
    "other nodes can offer (the Erdős–Gallai condition). Raise size, or lower the largest degree."
)


@kernel
def draw_degrees(ensemble: Ensemble, rng: np.ndarray) -> np.ndarray:
    """The degree of each node, in increasing order, such that a simple graph has them."""
    counts = np.empty(ensemble.degrees.size, np.int64)
    degrees = np.empty(ensemble.size, np.int64)
    for _ in range(_DRAWS):
        _round_shares(ensemble, counts, rng)
        _make_even(ensemble, counts, rng)
        node = 0
        for c in range(counts.size):
            for _ in range(counts[c]):
                degrees[node] = ensemble.degrees[c]
                node += 1
        if is_graphical(degrees):
            return degrees
    raise ValueError(_NOT_GRAPHICAL)


@inlined
def _round_shares(ensemble: Ensemble, counts: np.ndarray, rng: np.ndarray) -> None:
    """Systematic sampling: each class is within one node of its share, and right on average.

    Rounding to the nearest would empty the classes of a broad tail, each with a share below ½.
    """
    level, placed = uniform(rng), 0
    for c in range(counts.size):
        level += ensemble.shares[c]
        counts[c] = min(int(level), ensemble.size) - placed
        placed += counts[c]
    counts[-1] += ensemble.size - placed


@inlined
def _make_even(ensemble: Ensemble, counts: np.ndarray, rng: np.ndarray) -> None:
    ends = 0
    for c in range(counts.size):
        ends += counts[c] * ensemble.degrees[c]
    if ends % 2 == 0:
        return
    node, c = below(rng, ensemble.size), 0
    while node >= counts[c]:
        node -= counts[c]
        c += 1
    counts[c] -= 1
    counts[ensemble.partners[c, below(rng, 2)]] += 1


@inlined
def is_graphical(degrees: np.ndarray) -> bool:
    """The Erdős–Gallai test, for increasing degrees with an even sum."""
    size = degrees.size
    wanted = small = from_small = 0
    for hubs in range(1, size + 1):
        if degrees[size - hubs] < hubs:
            break
        wanted += degrees[size - hubs]
        while degrees[small] < hubs:
            from_small += degrees[small]
            small += 1
        if wanted > hubs * (size - small - 1) + from_small:
            return False
    return True
