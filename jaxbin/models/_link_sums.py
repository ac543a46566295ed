"""What a model reads on `Links`: sums of weights, where elsewhere it reads counts."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxbin.core import checks
from jaxbin.core.notices import first_few
from jaxbin.models._base import Model
from jaxbin.models._multistate import MultiStateModel, layers_read, rates_at
from jaxbin.models._per_group import in_group, varies_by_group
from jaxbin.models._rates import is_built_in, not_elementwise, two_moves
from jaxbin.models._scheme import Scheme
from jaxbin.models._timetable import in_period
from jaxbin.networks.groups import groups_of
from jaxbin.networks.links import Links

_NODES_PROBED = 128
NOT_READ = -1


class LinkSums(NamedTuple):
    """A link of some layer from a node in some state adds to the sum `places[state][layer]`.

    No link adds to two sums. So each layer that the rates name has its own, and the others share
    one. `named` has the states and the layers that they name.
    """

    scheme: Scheme
    places: tuple[tuple[int, ...], ...]
    named: tuple[tuple[int, Hashable, int], ...]

    @property
    def size(self) -> int:
        """How many sums there are."""
        return max(map(max, self.places)) + 1

    @property
    def members(self) -> Float[np.ndarray, "sums states layers"]:
        """1 where a link adds to a sum."""
        return 1.0 * (np.arange(self.size)[:, None, None] == np.array(self.places))

    @property
    def layers(self) -> Float[np.ndarray, "sums layers"]:
        """1 for the layers that each sum comes from."""
        return self.members.max(1)

    @property
    def states(self) -> Int[np.ndarray, " sums"]:
        """The user's state that each sum comes from, with all its stages."""
        return self.members.any(2).argmax(1)

    def rates(self, model: Model, k: Any, sums: Any) -> list[ArrayLike]:
        """The rate of each move, for a model whose parameters are plain numbers or arrays."""
        if not isinstance(model, MultiStateModel):
            return two_moves(model, self.scheme, k, sums[0])
        named = {(state, layer): place for state, layer, place in self.named}

        def total(state: int) -> Any:
            first, *rest = (sums[p] for p in sorted(set(self.places[state]) - {NOT_READ}))
            return sum(rest, first)

        rates = rates_at(model, k, total, lambda *key: sums[named[key]])
        return self.scheme.in_order(rates)

    def table(self, model: Model, k: Any, sums: Any, group: Any) -> Float[Any, "moves cells"]:
        """The same as one array, for an aligned model and nodes in these groups."""
        rates = self.rates(in_group(model, group), k, sums)
        xp, dtype = checks.numpy_for(rates), checks.float_dtype()
        return xp.stack([xp.broadcast_to(xp.asarray(rate, dtype), k.shape) for rate in rates])

    def moves_that_read(self, model: Model) -> tuple[int, ...]:
        """The moves whose rates may depend on the links. The others come back as plain numbers."""
        rates = self.rates(in_group(model, 0), np.full(2, 1.0 * self.size), np.ones((self.size, 2)))
        return tuple(move for move, rate in enumerate(rates) if np.size(rate) > 1)  # type: ignore[arg-type]

    def moves_by_node(self, model: Model, in_groups: bool) -> tuple[int, ...]:
        """The moves whose rates may depend on k or, `in_groups`, on a `PerGroup` too."""
        k, read = np.full(2, 1.0 * self.size), np.ones((self.size, 1))
        try:
            rates = self.rates(in_group(model, np.zeros(2, int) if in_groups else 0), k, read)
        except (TypeError, ValueError):  # the rates need k and q in one shape
            return tuple(range(len(self.scheme.moves)))
        return tuple(move for move, rate in enumerate(rates) if np.size(rate) > 1)  # type: ignore[arg-type]

    def describe(self, k: float, sums: Any) -> str:
        """Such as "k = 2, q['I'] = 0.5"."""
        if not self.scheme.is_named:
            return f"k = {k:g}, q = {sums[0]:g}"
        names, parts = self.scheme.states, [f"k = {k:g}"]
        for state in np.unique(self.states):
            if NOT_READ not in self.places[state]:
                parts.append(f"q[{names[state]!r}] = {np.sum(sums, where=self.states == state):g}")
        parts += [f"q[{names[s]!r}, {layer!r}] = {sums[p]:g}" for s, layer, p in self.named]
        return ", ".join(parts)


def link_sums(model: Model, scheme: Scheme, links: Links | None) -> LinkSums:
    """The sums that an aligned model reads, on these links or on a bare graph.

    It refuses a layer that they lack.
    """
    constant, layers = in_group(in_period(model), 0), links._layers if links else ()
    wholes, parts = layers_read(constant) if isinstance(constant, MultiStateModel) else ({1}, [])
    places = np.full((len(scheme.states), max(len(layers), 1)), NOT_READ)
    named: list[tuple[int, Hashable, int]] = []
    for state, layer in parts:
        if layer not in layers:
            there = (
                f"The layers are {first_few(layers)}."
                if layers
                else "They have no layers: name the attribute or column with layer=."
                if links
                else "A bare graph has none: pass jaxbin.Links(graph, layer=...) as the network."
            )
            raise ValueError(
                f"{type(model).__name__}.rates reads q[{scheme.states[state]!r}, {layer!r}], but "
                f"the Links have no layer {layer!r}.{checks.suggestion(layer, layers)} {there}"
            )
        named.append((state, layer, len(named)))
        places[state, layers.index(layer)] = named[-1][2]
    for state in sorted(wholes if wholes or parts else {1}):
        places[state, places[state] == NOT_READ] = places.max() + 1
    places = places[list(scheme.owners)]
    sums = LinkSums(scheme, tuple(map(tuple, places.tolist())), tuple(named))
    if not (is_built_in(model) or checks.is_traced(constant)):
        _require_elementwise(constant, sums)
    return sums


def _require_elementwise(model: Model, sums: LinkSums) -> None:
    k = np.array([2.0, 3.0, 7.0]) * sums.size
    q = np.tile([1.0, 0.0, 5.0], (sums.size, 1))
    together = sums.table(model, k, q, 0)
    alone = [sums.table(model, k[[cell]], q[:, [cell]], 0) for cell in range(len(k))]
    tolerance = checks.by_precision(1e-9, 1e-4)
    if not checks.is_traced(together) and not np.allclose(
        together, np.hstack(alone), tolerance, 1e-30, equal_nan=True
    ):
        raise not_elementwise(model)


def groups_of_nodes(model: Model, network: object, links: Links) -> Int[np.ndarray, " nodes"]:
    """The group whose parameters each node has. It is 0 if they are the same for all."""
    groups = groups_of(network)
    return (
        groups._of_node if groups and varies_by_group(model) else np.zeros(len(links._labels), int)
    )


def probed_nodes(links: Links, groups: Int[np.ndarray, " nodes"]) -> Int[np.ndarray, " probed"]:
    """Nodes whose rates stand for all: from the weakest to the strongest, and of every group."""
    sizes, count = links._strengths - 2 * links._negative_strengths, len(groups)
    order = np.argsort(sizes.sum(0), kind="stable")[::-1]
    spread = order[np.linspace(0, count - 1, min(count, _NODES_PROBED)).round().astype(int)]
    classes = 2 * groups[order] + sizes.any(0)[order]
    strongest = order[np.unique(classes, return_index=True)[1]]
    return np.unique(np.hstack([spread, strongest, sizes.argmax(1)]))


def mixed_sums(
    sums: LinkSums,
    strengths: Float[np.ndarray, "layers cells"],
    shares: Float[np.ndarray, "kinds cells"],
) -> Float[np.ndarray, "sums cells"]:
    """The sums of nodes whose links all have these shares of each kind of neighbour."""
    kinds = np.array(sums.scheme.kinds)[sums.states]
    return shares[kinds] * (sums.layers @ strengths)


def bad_rate(
    model: Model,
    sums: LinkSums,
    move: int,
    rate: float,
    node: Hashable,
    k: float,
    read: Float[np.ndarray, " sums"],
    when: str = "",
) -> str:
    """The message for a rate that is negative or not finite."""
    hint = " For q/k where k may be 0, use jaxbin.models.share(q, k)."
    return (
        f"{type(model).__name__}'s rate of {sums.scheme.describe(move)} is {rate:g} at the node "
        f"{node!r}{when}, where {sums.describe(k, read)}. Rates must be finite, and neither "
        f"negative nor NaN.{hint * bool(k == 0 and np.isnan(rate))}"
    )
