"""The rate of each move, divided into what each neighbour adds and a part that is spontaneous.

The rates are probed at counts that need not add up to the degree. A neighbour that is left out of
its count is *hidden*. The division has two steps, and both are exact for a linear rate.

1. Hide the neighbours whose count can raise the rate. What the rate loses is theirs.
2. What remains is spontaneous, unless it too needs neighbours, through the degree, as k − q does.
   Then only its least value is spontaneous.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.models._base import Model
from jaxbin.models._cells import list_cells
from jaxbin.models._multistate import MultiStateModel, rates_at
from jaxbin.models._per_group import in_group
from jaxbin.models._rates import two_moves
from jaxbin.models._scheme import Scheme
from jaxbin.models._timetable import Timetable

ByKind = Float[np.ndarray, "kinds cells"]
ByCell = Float[np.ndarray, "moves cells"]
ByKindAndCell = Float[np.ndarray, "kinds moves cells"]
KindMask = Bool[np.ndarray, "kinds cells"]

_WORKING_TABLES = 5


class Probe(NamedTuple):
    """The rates of some `moves` of a model, in cells that have a degree `k` and `counts` by kind.

    A cell is in the class `classes[cell]`, whose cells begin at `starts[class]`.
    """

    rates_at: Callable[[np.ndarray, ByKind], Mapping[tuple[int, int], ArrayLike]]
    moves: list[tuple[int, int]]
    k: Float[np.ndarray, " cells"]
    counts: ByKind
    classes: Int[np.ndarray, " cells"]
    starts: Int[np.ndarray, " classes"]

    def rates(self, counts: ByKind, k: np.ndarray | None = None) -> ByCell:
        """The rates at other counts, or degrees. They are NaN where the model has none."""
        k = self.k if k is None else k
        rates = self.rates_at(k, counts)
        return np.array([np.broadcast_to(rates.get(m, 0.0), k.shape) for m in self.moves], float)

    def at_degree(self, counts: ByKind, k: np.ndarray) -> ByCell:
        """The rates at degrees that the network may lack, and that a model need not know."""
        try:
            return self.rates(counts, k)
        except (ArithmeticError, LookupError, ValueError):
            return np.full((len(self.moves), k.size), np.nan)

    def seeing(self, kinds: Bool[np.ndarray, "kinds #cells"], undefined: ByCell) -> ByCell:
        """The rates with all but these kinds hidden. `undefined` stands in for a 0/0."""
        rates = self.rates(self.counts * kinds)
        return np.where(np.isnan(rates), undefined, rates).clip(0, 1e300)

    def over_class(self, reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
        """For each cell, a reduction over all the cells of its class."""
        return reduction.reduceat(values, self.starts, axis=-1)[..., self.classes]


def contributions(
    periods: Timetable, scheme: Scheme, degrees: np.ndarray, groups: np.ndarray | None
) -> Float[np.ndarray, "periods cells moves kinds+1"]:
    """What one neighbour of each kind adds to a rate, and last the spontaneous part.

    The cells are those of a `RateTable` for the same classes. Pair rates are left out.
    """
    classes, counts = list_cells(degrees, scheme.kind_count)
    shape = (len(periods.places), len(classes), len(scheme.moves), scheme.kind_count + 1)
    require_memory(
        8.0 * (shape[0] + _WORKING_TABLES) * np.prod(shape[1:], dtype=float),
        "A table of what each neighbour adds to each rate",
        "Leave out events=True, or use a network with fewer or smaller degrees.",
    )
    table, starts = np.empty(shape), np.searchsorted(classes, np.arange(len(degrees)))
    for period, model in enumerate(periods.models()):
        local = in_group(model, 0 if groups is None else groups[classes])
        probe = Probe(
            rates_at=functools.partial(_rates_at_counts, local, scheme),
            moves=list(scheme.moves),
            k=degrees[classes].astype(float),
            counts=counts.astype(float),
            classes=classes,
            starts=starts,
        )
        parts = divide(probe)
        parts[:-1] /= np.maximum(counts[:, None], 1)
        table[period] = parts.T
    return table


def _rates_at_counts(
    model: Model, scheme: Scheme, k: np.ndarray, counts: ByKind
) -> Mapping[tuple[int, int], ArrayLike]:
    def count(state: int) -> np.ndarray:
        # The rates read only the sum over a kind, so its first state stands for all.
        kind = scheme.kinds[state]
        return counts[kind] if scheme.kinds.index(kind) == state else np.zeros(k.shape)

    if isinstance(model, MultiStateModel):
        rates = scheme.in_order(rates_at(model, k, count))
    else:
        rates = two_moves(model, scheme, k, counts[1])
    return dict(zip(scheme.moves, rates, strict=True))


def divide(probe: Probe) -> Float[np.ndarray, "kinds+1 moves cells"]:
    """What all the neighbours of each kind add to a rate, and last the spontaneous part."""
    rate, each_kind = probe.rates(probe.counts), np.eye(len(probe.counts), dtype=bool)[..., None]
    least = probe.over_class(np.minimum, rate)
    without = np.array([probe.seeing(~kind, least) for kind in each_kind])
    raising = probe.over_class(np.logical_or, _exceeds(rate, without))
    lowering = probe.over_class(np.logical_or, _exceeds(without, rate)) & ~raising

    # A kind weighs what the rate loses without it, plus what the rate gains from it alone.
    weights = np.maximum(rate - without, 0) * raising
    remainder, relative = np.empty_like(rate), np.empty(rate.shape, bool)
    for moves in _moves_alike(lowering):
        some, kept = probe._replace(moves=[probe.moves[m] for m in moves]), lowering[:, moves[0]]
        remainder[moves] = base = some.seeing(kept, least[moves])
        relative[moves] = _lowers_against_degree(some, kept)
        for kind in np.flatnonzero(raising[:, moves].any((1, 2))):
            alone = some.seeing(kept | each_kind[kind], least[moves])
            weights[kind, moves] += np.maximum(alone - base, 0) * raising[kind, moves]

    remainder, counts = np.minimum(remainder, rate), probe.counts[:, None]
    added = _share_out(rate - remainder, np.where(weights.any(0), weights, counts * raising))
    added += _through_degree(probe, remainder, least, relative) * (raising | lowering).any(0)
    spontaneous = rate - added.sum(0)
    return np.array([*added, spontaneous * _exceeds(rate, added.sum(0))])


def _moves_alike(masks: Bool[np.ndarray, "kinds moves cells"]) -> Iterator[list[int]]:
    """The moves that have the same mask, and so can share a call of the model."""
    alike: dict[bytes, list[int]] = {}
    for move in range(masks.shape[1]):
        alike.setdefault(np.packbits(masks[:, move]).tobytes(), []).append(move)
    return iter(alike.values())


def _lowers_against_degree(probe: Probe, kept: KindMask) -> Bool[np.ndarray, "moves cells"]:
    """Whether the `kept` counts take less off the rate at a higher degree, as in k − q."""
    counts = probe.counts * kept
    with np.errstate(all="ignore"):
        lower, own, higher = (
            probe.at_degree(counts, k) / probe.at_degree(0 * counts, k)
            for k in (counts.sum(0), probe.k, probe.k + 1)
        )
    return probe.over_class(np.logical_or, _exceeds(own, lower) | _exceeds(higher, own))


def _through_degree(
    probe: Probe, remainder: ByCell, least: ByCell, relative: Bool[np.ndarray, "moves cells"]
) -> ByKindAndCell:
    """Each kind's part of the `remainder`, by its value if all neighbours were of that kind.

    There is such a part if a count is `relative` to the degree, or one hidden neighbour adds to it.
    """
    nobody, each_kind = np.zeros_like(probe.counts), np.eye(len(probe.counts))[..., None]
    all_hidden = probe.seeing(nobody > 0, least)
    all_alike = np.array([np.fmin(probe.rates(kind * probe.k), all_hidden) for kind in each_kind])
    isolated, with_one = (probe.at_degree(nobody, np.full_like(probe.k, k)) for k in (0, 1))
    one_adds = _exceeds(with_one, isolated)
    spontaneous = np.minimum(all_alike.min(0), np.where(one_adds, isolated, np.inf)).clip(0)
    weights = probe.counts[:, None] * (all_alike - spontaneous) * _exceeds(all_alike, spontaneous)
    return _share_out(np.maximum(remainder - spontaneous, 0) * (relative | one_adds), weights)


def _share_out(amount: ByCell, weights: ByKindAndCell) -> ByKindAndCell:
    total = weights.sum(0)
    return amount * (weights / np.where(total > 0, total, 1))


def _exceeds(rate: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether a rate is above another by more than rounding."""
    return rate * (1 - checks.by_precision(1e-13, 1e-6)) > other
