"""A model's rates by node: as a function of the sums for "mf", and as linear terms for "pa"."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbin.closures.by_node.pairs import NodePairs
from jaxbin.closures.traits import RateCells, rate_cells
from jaxbin.core import checks
from jaxbin.core.compilation import without_derivatives
from jaxbin.core.tracing import TracedFunction, trace
from jaxbin.models._base import Model
from jaxbin.models._cells import even_mixes
from jaxbin.models._link_sums import LinkSums, mixed_sums, probed_nodes
from jaxbin.models._rates import is_built_in
from jaxbin.networks.links import Links
from jaxbin.numerics.vectors import sum_by


class Probes(NamedTuple):
    """Some `nodes`, each with its k and with `sums` for several mixes of neighbours.

    The first of them are the `cells`, as if each node had one link that is shared out among the
    kinds. If some weights are negative, the others have the links of one sign alone.
    """

    nodes: Int[np.ndarray, " probes"]
    k: Float[np.ndarray, " probes"]
    sums: Float[np.ndarray, "sums probes"]
    cells: RateCells


def probes_of(links: Links, sums: LinkSums, groups: np.ndarray) -> Probes:
    """Where the rates are checked, and their traits read."""
    chosen, mixes = probed_nodes(links, groups), even_mixes(sums.scheme.kind_count)
    classes, shares = np.repeat(np.arange(len(chosen)), mixes.shape[1]), np.tile(mixes, len(chosen))
    nodes, strengths = chosen[classes], [links._strengths]
    if (links._negative_strengths < 0).any():
        strengths += [links._negative_strengths, links._strengths - links._negative_strengths]
    return Probes(
        nodes=np.tile(nodes, len(strengths)),
        k=np.tile(links._strengths.sum(0)[nodes], len(strengths)),
        sums=np.hstack([mixed_sums(sums, each[:, nodes], shares) for each in strengths]),
        cells=rate_cells(np.ones(len(nodes)), shares[1:], classes, np.ones(len(nodes), bool)),
    )


class RatesOfSums(eqx.Module):
    """From the sums of all nodes to their rates."""

    model: Model
    k: Float[np.ndarray, " nodes"]
    groups: Int[np.ndarray, " nodes"]
    sums: LinkSums = eqx.field(static=True)

    def __call__(self, read: Float[Array, "sums nodes"]) -> Float[Array, "moves nodes"]:
        return self.sums.table(self.model, self.k, read, self.groups)


def as_function(
    model: Model, sums: LinkSums, links: Links, groups: np.ndarray
) -> RatesOfSums | TracedFunction:
    """The rates of "mf". A user's own are traced, so that programs see what they do."""
    k = links._strengths.sum(0).astype(checks.float_dtype())
    if is_built_in(model):
        return RatesOfSums(model, k, groups.astype(np.int32), sums)
    return trace(lambda m, read: RatesOfSums(m, k, groups, sums)(read), model, (sums.size, len(k)))


class Linear(NamedTuple):
    """A rate is `constant`, plus the `slopes` times the sums, if it is affine in them."""

    constant: Float[Array, "moves nodes"]
    slopes: Float[Array, "moves sums nodes"]

    def holds(
        self, rates: Float[Array, "moves nodes"], read: np.ndarray
    ) -> Bool[Array, "moves nodes"]:
        """Whether it gives these rates at these sums. NaN is left to other checks."""
        constant, slopes, rates = without_derivatives((*self, rates))
        size = abs(constant) + abs(slopes * read).sum(1) + abs(rates)
        miss = abs(constant + (slopes * read).sum(1) - rates)
        return ~(miss > checks.by_precision(1e-9, 1e-4) * size)


@np.errstate(all="ignore")  # rates that are not valid give a status
def linearised(
    model: Model, sums: LinkSums, links: Links, groups: np.ndarray, nodes: np.ndarray
) -> Linear:
    """The secants of these nodes' rates, from no link in any sum to all that one can have."""
    strengths, count = links._strengths[:, nodes], sums.size
    steps = sums.layers @ strengths
    steps = np.where(steps == 0, 1.0, steps)
    read = np.hstack([unit[1:, None] * steps for unit in np.eye(count + 1)])
    k, own = (np.tile(each, count + 1) for each in (strengths.sum(0), groups[nodes]))
    rates = sums.table(model, k, read, own).reshape(-1, count + 1, len(nodes))
    return Linear(rates[:, 0], (rates[:, 1:] - rates[:, :1]) / steps.astype(rates.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PairRates:
    """A node makes move m at `own[m]`, plus `pair[m][kind, arc]` for the neighbour along each arc.

    That is None for a move that reads no neighbour, and otherwise never negative. So no rate is a
    difference of large terms, and rare states keep their digits.
    """

    own: Float[Array, "moves nodes"]
    pair: tuple[Float[Array, "kinds arcs"] | None, ...]


@np.errstate(all="ignore")
def pair_rates(
    linear: Linear, reading: tuple[int, ...], sums: LinkSums, links: Links, pairs: NodePairs
) -> PairRates:
    """The rates of "pa". They are valid in every neighbourhood unless `own` is negative."""
    xp, arcs, tails = checks.numpy_for(linear), links._arcs, pairs.tails
    states = np.unique(sums.scheme.kinds, return_index=True)[1]
    places = np.array(sums.places)[states][:, arcs.layers]
    weights = (arcs.weights * (places >= 0)).astype(linear.constant.dtype)
    own, pair = list(linear.constant), dict.fromkeys(range(len(linear.constant)))
    for move in reading:
        added = _sum_by(
            pairs.of_arc, weights * linear.slopes[move][places, arcs.targets], len(tails)
        )
        least = xp.take_along_axis(added, without_derivatives(added).argmin(0)[None], 0)[0]
        total = own[move] + _sum_by(tails, least, len(own[move]))
        # A voter among its like has the rate k − q, which rounding must not keep from 0.
        value, size = without_derivatives((total, abs(own[move])))
        is_rounding = abs(value) < checks.by_precision(1e-12, 1e-5) * size
        own[move], pair[move] = total - xp.where(is_rounding, value, 0), added - least
    return PairRates(xp.stack(own), tuple(pair.values()))


def _sum_by(index: np.ndarray, values: ArrayLike, count: int) -> Array:
    if checks.is_traced(values):
        return sum_by(index, values, count)  # type: ignore[arg-type]
    sums = np.apply_along_axis(lambda row: np.bincount(index, row, count), -1, values)
    return sums.astype(checks.float_dtype())  # type: ignore[return-value]
