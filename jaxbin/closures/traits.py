"""What a table of rates says about the dynamics. Where the rates are concrete, NumPy reads it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbin.core.checks import float_dtype, numpy_for
from jaxbin.core.compilation import on_host, without_derivatives
from jaxbin.models._rates import Rates
from jaxbin.models._scheme import Scheme


class Traits(NamedTuple):
    """A state is `absorbing` if nothing happens once every node is in it, and a move is `possible`
    if any node can make it. `rate_scale` is the typical rate at which a node changes state.
    `symmetric` rates treat two states alike.
    """

    valid: Bool[Array, ""]
    absorbing: Bool[Array, " states"]
    possible: Bool[Array, " moves"]
    rate_scale: Float[Array, ""]
    symmetric: Bool[Array, ""]


class RateCells(NamedTuple):
    """The cells on which rates are tabulated, with their degrees `k`, counts `q` and `classes`.

    `share` is each cell's part of its class, if all are filled alike; padding has none. In the
    `corners` of a kind, all neighbours are of that kind. With two kinds, `mirror` is the cell that
    has their counts exchanged.
    """

    k: Float[np.ndarray, " cells"]
    q: Float[np.ndarray, "kinds-1 cells"]
    classes: Int[np.ndarray, " cells"]
    share: Float[np.ndarray, " cells"]
    corners: Int[np.ndarray, "kinds classes"]
    mirror: Int[np.ndarray, " cells"]


def rate_cells(k: np.ndarray, q: np.ndarray, classes: np.ndarray, real: np.ndarray) -> RateCells:
    """The record of these cells. Those that are not `real` must repeat one that is."""
    cells, mirror = np.flatnonzero(real), np.arange(len(k))
    rising, falling = (cells[np.lexsort([way * q[0, cells], classes[cells]])] for way in (1, -1))
    mirror[rising] = falling
    sizes = np.bincount(classes[cells])
    corners = np.zeros((len(q) + 1, len(sizes)), int)
    for kind, count in enumerate([k - q.sum(0), *q]):
        alike = cells[count[cells] == k[cells]]
        corners[kind, classes[alike]] = alike
    # The user's rates are handed these cached arrays, and must not change them.
    k.flags.writeable = q.flags.writeable = False
    return RateCells(k, q, classes, real / sizes[classes], corners, mirror)


@np.errstate(all="ignore")  # rates that are not valid give a status
def read_traits(rates: Rates, scheme: Scheme, cells: RateCells, sizes: ArrayLike) -> Traits:
    """The traits of these rates, on a network with this share of its nodes in each class."""
    own, pairs, sizes = on_host(without_derivatives((rates.own, rates.pair, sizes)))
    xp, states = numpy_for(own, pairs, sizes), len(scheme.states)
    sizes, sources = xp.asarray(sizes), np.array([source for source, _ in scheme.moves])
    nodes = sizes[cells.classes] * cells.share
    flips = own @ nodes
    if any(pair is not None for pair in pairs):
        flips += xp.stack([_pair_flips(pairs[move], move, cells, nodes) for move in range(2)])
    corners = cells.corners[np.array(scheme.kinds)[sources]]
    alone = own[np.arange(len(own))[:, None], corners] @ sizes[: corners.shape[1]]
    from_pure = (np.arange(states)[:, None] == sources) @ alone
    scale = xp.maximum(2 * flips.sum() / states, from_pure.max())
    return Traits(
        valid=rates.valid,
        absorbing=from_pure == 0,
        possible=flips > 0,
        rate_scale=xp.where(scale > 0, scale, 1.0).astype(float_dtype()),
        symmetric=_is_symmetric(own, pairs, cells) if states == 2 else xp.asarray(False),
    )


def _pair_flips(pair: Array | None, move: int, cells: RateCells, nodes: Array) -> ArrayLike:
    """How often the nodes of one of two states are flipped by their neighbours."""
    if pair is None:
        return np.zeros(())
    opposite = cells.k - cells.q[0] if move else cells.q[0]
    other_ends = (cells.k - opposite) * nodes
    mean = (pair * other_ends).sum(1) / (other_ends.sum() + (other_ends.sum() == 0))
    return (nodes * opposite * mean).sum()


def _is_symmetric(own: Array, pairs: tuple[Array | None, ...], cells: RateCells) -> Array:
    xp, real = numpy_for(own, pairs), np.flatnonzero(cells.share)

    def alike(up: Array, down: Array) -> Array:
        return xp.abs(up - down).max() <= 1e3 * np.finfo(float_dtype()).eps * xp.abs(up).max()

    def among(pair: Array | None, chosen: np.ndarray) -> ArrayLike:
        if pair is None:
            return np.zeros(())
        pair = pair[chosen] if len(pair) > 1 else pair
        return pair[:, chosen] if pair.shape[1] > 1 else pair

    same = alike(own[0, real], own[1, cells.mirror[real]])
    if any(pair is not None for pair in pairs):
        linked = real[cells.k[real] > 0] if cells.k.any() else real
        same &= alike(among(pairs[0], linked), among(pairs[1], cells.mirror[linked]))  # type: ignore[arg-type]
    return same
