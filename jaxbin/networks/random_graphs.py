"""Which random simple graphs a degree distribution and a size stand for."""

from typing import Any, NamedTuple

import numpy as np

from jaxbin.core import checks
from jaxbin.core.limits import MAX_NODES, require_memory
from jaxbin.networks.degrees import Degrees

# Degrees too large for the graph are left out if fewer nodes than this are expected to have one.
_NEGLIGIBLE = 0.01
_BYTES_PER_LINK_END = 24


class Ensemble(NamedTuple):
    """Simple graphs of `size` nodes, of which `shares[c]` on average have `degrees[c]`.

    `partners[c]` are the two classes nearest to c among those whose degree has the other parity.
    They are one and the same unless there is a tie. A node moves there to make the link ends even.
    """

    size: int
    degrees: np.ndarray
    shares: np.ndarray
    partners: np.ndarray


def as_ensemble(network: Degrees, size: Any) -> Ensemble:
    """The graphs of this size, or an error if there plainly are none."""
    if size is None:
        raise TypeError("Given Degrees, the exact process needs size=, the number of nodes.")
    size = checks.integer("size", size, 1, MAX_NODES)
    degrees, weights = network.degrees, np.asarray(network.probabilities, np.float64)
    fits = degrees < size
    if size * weights[~fits].sum() > _NEGLIGIBLE * weights.sum() or not fits.any():
        raise ValueError(
            f"No simple graph of size {size:,} has a node of degree {size:,} or more, but the "
            f"degrees go up to {degrees[-1]:,}. Raise size, or lower the largest degree."
        )
    kept = fits & (weights > 0)
    degrees, shares = degrees[kept], size * weights[kept] / weights[kept].sum()
    if size % 2 and (degrees % 2).all():
        raise ValueError(
            f"No graph of odd size {size:,} has only odd degrees: the number of link ends must be "
            "even. Choose an even size."
        )
    require_memory(
        _BYTES_PER_LINK_END * (degrees @ shares),
        f"A graph of size {size:,} with these degrees",
        "Choose a smaller size.",
    )
    return Ensemble(size, degrees.astype(np.int64), shares, _partners(degrees))


def _partners(degrees: np.ndarray) -> np.ndarray:
    partners = np.zeros((degrees.size, 2), np.int64)
    odd = degrees % 2 == 1
    if odd.all() or not odd.any():
        return partners
    for movers in (odd, ~odd):
        others = np.flatnonzero(~movers)
        midpoints = (degrees[others[:-1]] + degrees[others[1:]]) / 2
        partners[movers, 0] = others[np.searchsorted(midpoints, degrees[movers], "left")]
        partners[movers, 1] = others[np.searchsorted(midpoints, degrees[movers], "right")]
    return partners
