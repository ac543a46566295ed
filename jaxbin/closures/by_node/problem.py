"""A model on `Links`, under "pa" or "mf"."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbin.closures import methods
from jaxbin.closures.by_node import rates as node_rates
from jaxbin.closures.by_node.pairs import pairs_of
from jaxbin.closures.by_node.space import NodeSpace
from jaxbin.closures.by_node.system import NodeMeanField, NodePairApproximation
from jaxbin.closures.mean_field import MeanField
from jaxbin.closures.problem import BYTES_FOR_AN_ENTRY, Problem
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.closures.traits import Traits, read_traits
from jaxbin.core import checks
from jaxbin.core.compilation import on_host, without_derivatives
from jaxbin.core.limits import require_device_memory
from jaxbin.models._base import Model
from jaxbin.models._link_sums import LinkSums, bad_rate, groups_of_nodes, link_sums
from jaxbin.models._move_graph import MoveGraph, graph_of_rates
from jaxbin.models._parameters import check_domains, in_domains
from jaxbin.models._rates import Rates
from jaxbin.models._timetable import in_period
from jaxbin.networks.links import Links, links_of

_GENERIC = 0.37  # stands in for a parameter that is not yet known


@dataclasses.dataclass(frozen=True)
class NodeProblem(Problem):
    """Nothing is padded or packed: programs are compiled for each size of network."""

    @functools.cached_property
    def _links(self) -> Links:
        return links_of(self.network)  # type: ignore[return-value]

    @functools.cached_property
    def _sums(self) -> LinkSums:
        return link_sums(self.model, self.scheme, self._links)

    @functools.cached_property
    def _groups_of_nodes(self) -> np.ndarray:
        model = self.timetable.model if self.timetable else self.model
        return groups_of_nodes(model, self.network, self._links)

    @functools.cached_property
    def _probes(self) -> node_rates.Probes:
        return node_rates.probes_of(self._links, self._sums, self._groups_of_nodes)

    @property
    def _keeps_pairs(self) -> bool:
        return not isinstance(self.closure, MeanField)

    @property
    def _layout(self) -> tuple[LinkSums, Links, np.ndarray]:
        return self._sums, self._links, self._groups_of_nodes

    def require_feasible(self) -> None:
        if not self._links._arcs.weights.size:
            raise ValueError(
                "The theory on Links follows links, and these have none with a weight. Use "
                "Degrees.regular(0) for nodes that are alone."
            )
        require_device_memory(
            3 * BYTES_FOR_AN_ENTRY * self.compartment_count,
            f"A theory with {self.compartment_count:,} variables and links",
            self.why_so_many_states
            + ("Use closure='mf', or simulate." if self._keeps_pairs else "Use simulate."),
        )
        self._sums  # noqa: B018 - it refuses an unknown layer
        if self._keeps_pairs:
            self._require_affine(_known(self.timetable.model if self.timetable else self.model))

    def _require_affine(self, model: Model) -> None:
        """The mean of a rate is the rate at the mean only then."""
        with jax.ensure_compile_time_eval():
            holds = self._is_affine(in_period(model), self._probed(in_period(model)))
        if not checks.is_traced(holds) and not holds.all():
            raise ValueError(
                f"{type(model).__name__}'s rate of {self.scheme.describe(holds.argmin())} is not "
                "linear in q, and closure='pa' on Links holds only for rates that are. Use "
                "closure='mf', which takes the rates at the mean q; or simulate, which is exact."
            )

    def _probed(self, model: Model) -> Any:
        nodes, k, read, _ = self._probes
        return self._sums.table(model, k, read, self._groups_of_nodes[nodes])

    def _is_affine(self, model: Model, probed: Any) -> Any:
        linear = node_rates.linearised(
            without_derivatives(model), *self._layout, self._probes.nodes
        )
        return linear.holds(probed, self._probes.sums).all(1)

    @functools.cached_property
    def methods(self) -> methods.Methods:
        return methods.by_node(len(self.scheme.states), self.variable_count, not self._keeps_pairs)

    @property
    def compartment_count(self) -> int:
        return self.variable_count + len(pairs_of(self._links).of_arc)

    @property
    def variable_count(self) -> int:
        states, pairs = len(self.scheme.states), len(pairs_of(self._links).first)
        return states * (len(self._links._labels) + self._keeps_pairs * states * pairs)

    @functools.cached_property
    def largest_degree(self) -> int:
        """The scale of the rates holds the mean k, so the strongest node counts against that."""
        sizes = (self._links._strengths - 2 * self._links._negative_strengths).sum(0)
        return int(np.ceil(4 * sizes.max() / sizes.mean()))

    @property
    def is_reduced(self) -> bool:
        return True

    @property
    def separate_parts(self) -> int:
        return self._links._separate_parts

    def rates(self, model: Model, probe: bool = True) -> tuple[PyTree, Traits]:
        probed, cells = self._probed(model), self._probes.cells
        valid = in_domains(model) & _is_valid(probed).all()
        if self._keeps_pairs:
            valid &= self._is_affine(model, probed).all()
            rates: Any = self._pair_rates(model)
            for table in jax.tree.leaves(rates):
                valid &= checks.in_range(table, 0, np.inf).all()
        else:
            rates = node_rates.as_function(model, *self._layout)
        nodes = cells.classes[-1] + 1
        table = Rates(probed[:, : len(cells.k)], (None,) * len(probed), valid)
        return rates, read_traits(table, self.scheme, cells, np.full(nodes, 1 / nodes))

    def _pair_rates(self, model: Model) -> node_rates.PairRates:
        sums, links, groups = self._layout
        linear = node_rates.linearised(model, sums, links, groups, np.arange(len(groups)))
        reading = sums.moves_that_read(model)
        return node_rates.pair_rates(linear, reading, sums, links, pairs_of(links))

    def move_graph(self, model: Model | None = None) -> MoveGraph:
        cells = self._probes.cells
        probed = self._probed(without_derivatives(self.model if model is None else model))
        table = Rates(probed[:, : len(cells.k)], (None,) * len(probed), np.True_)  # type: ignore[arg-type]
        return graph_of_rates(table, self.scheme, cells.k, cells.q)

    def check_period(self, model: Model, when: str) -> None:
        check_domains(model)
        (nodes, k, read, _), probed = self._probes, np.asarray(self._probed(model))
        for move, at in np.argwhere(~_is_valid(probed))[:1]:
            found = (move, probed[move, at], self._links._labels[nodes[at]], k[at], read[:, at])
            raise ValueError(bad_rate(model, self._sums, *found) + when)
        if not in_domains(model):
            raise ValueError(f"Every parameter must be finite, but the model is {model!r}.")
        if self._keeps_pairs:
            self._require_affine(model)
            own = np.asarray(self._pair_rates(model).own)
            for move, node in np.argwhere(~checks.in_range(own, 0, np.inf))[:1]:
                raise ValueError(
                    f"{type(model).__name__}'s rate of {self.scheme.describe(move)} can be "
                    f"{own[move, node]:g} at the node {self._links._labels[node]!r}.{when} Rates "
                    "must be finite, and neither negative nor NaN."
                )

    @functools.cached_property
    def _space(self) -> NodeSpace:
        pairs, nodes, dtype = pairs_of(self._links), len(self._links._labels), checks.float_dtype()
        space = NodeSpace(
            totals=np.full(nodes + self._keeps_pairs * len(pairs.first), 1 / nodes),  # type: ignore[arg-type]
            links=pairs.table(nodes, self.scheme.kinds, self.groups),
            sizes=pairs.sizes,  # type: ignore[arg-type]
            stiffness=np.asarray(self.largest_degree, dtype),  # type: ignore[arg-type]
            keeps_pairs=self._keeps_pairs,
        )
        with jax.core.eval_context():
            return jax.device_put(space)

    def system(self) -> System:
        if self.packed and self._keeps_pairs and methods.link_block(len(self.scheme.states)):
            among = f"{len(pairs_of(self._links).first):,} linked pairs of nodes"
            self.require_link_blocks(self.variable_count, among, "Use closure='mf'")
        observed = self.scheme.weights.astype(checks.float_dtype())
        moves, owners = self.scheme.moves, self.scheme.owners
        shared = (self._space, *self.rates(self.model), observed, moves, owners, self.methods)
        if self._keeps_pairs:
            return NodePairApproximation(*shared, self.groups is not None)
        sums, arcs, pairs = self._sums, self._links._arcs, pairs_of(self._links)
        weights = [
            np.bincount(pairs.of_arc, arcs.weights * layers[arcs.layers], len(pairs.tails))
            for layers in sums.layers
        ]
        return NodeMeanField(
            *shared,
            has_groups=self.groups is not None,
            weights=np.array(weights, checks.float_dtype()),  # type: ignore[arg-type]
            read=tuple(sums.states.tolist()),
            reading=sums.moves_that_read(self.model),
        )

    def variables(self, state: State) -> Any:
        if state._links != self._links:
            raise ValueError(
                f"initial is a state on {state._links or state._groups or 'Degrees'}, and this "
                "network has other links. A state continues only on the network that it was "
                "computed on."
            )
        values = on_host(state.values)
        if state._closure == self.closure:
            return values
        nodes = values[:, : len(self._links._labels)]
        return self._space.join(nodes, self._space.independent(nodes))

    def state(self, x: Any, is_change: bool = False) -> State:
        fields = (on_host(x), self.closure, (), is_change)
        return State(*fields, _scheme=self.scheme, _groups=self.groups, _links=self._links)

    def matrix(self, matrix: Any) -> Any:
        return on_host(matrix)


def _is_valid(rates: Any) -> Any:
    """Between whole neighbourhoods, rounding may leave a rate such as k − q just below 0."""
    size = checks.numpy_for(rates).nan_to_num(abs(rates), posinf=0).max(1, keepdims=True)
    return checks.in_range(rates, -checks.by_precision(1e-12, 1e-5) * size, np.inf)


def _known(model: Model) -> Model:
    """The model with a generic value for each parameter that is traced, and so could be any."""
    return jax.tree.map(
        lambda leaf: np.full(leaf.shape, _GENERIC) if checks.is_traced(leaf) else leaf, model
    )
