"""A model on `Degrees` or `Groups`, where a node's cell counts its neighbours."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxbin.closures import mean_field, methods
from jaxbin.closures.base import Closure
from jaxbin.closures.catalogue import simplest_form
from jaxbin.closures.cells import hidden_states
from jaxbin.closures.grouped.links import grouped_arrangement
from jaxbin.closures.grouped.system import Grouped, GroupSpace
from jaxbin.closures.layout import Arrangement, Layout, arrangement, cell_counts, variable_count
from jaxbin.closures.mean_field import MeanField
from jaxbin.closures.problem import BYTES_FOR_AN_ENTRY, Problem
from jaxbin.closures.processes import as_tables
from jaxbin.closures.random_mixing import DegreeSpace, RandomMixing
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.closures.traits import RateCells, Traits, read_traits
from jaxbin.core import checks
from jaxbin.core.compilation import on_host, without_derivatives
from jaxbin.core.limits import require_device_memory
from jaxbin.models._base import Model
from jaxbin.models._cells import why_so_many
from jaxbin.models._move_graph import MoveGraph, graph_of_rates
from jaxbin.models._rates import checked_rates, couples_cells, tabulate
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.groups import Groups

_BYTES_FOR_A_COMPARTMENT = 1000


@dataclasses.dataclass(frozen=True)
class CellProblem(Problem):
    """`sizes` has the share of the nodes with each degree, or in each class of `Groups`."""

    network: Degrees | Groups
    sizes: Float[Array | np.ndarray, " classes"] = dataclasses.field(kw_only=True)

    def require_feasible(self) -> None:
        if self.groups and not self.groups._adjacency.indices.size:
            raise ValueError(
                "The theory on Groups follows links, and this graph has none: pass the graph "
                "itself, which stands for its degrees."
            )
        fewer = "Use fewer groups" if self.groups else "Use fewer or smaller degrees, closure='mf'"
        require_device_memory(
            _BYTES_FOR_A_COMPARTMENT * self.compartment_count,
            f"A theory with {self.compartment_count:,} compartments",
            f"{why_so_many(self.scheme, self.largest_degree)}{self.why_so_many_states}{fewer}, "
            "or simulate.",
        )

    @property
    def separate_parts(self) -> int:
        return self.groups._separate_parts if self.groups else 1

    @functools.cached_property
    def _closure(self) -> Closure:
        return simplest_form(self.closure, self.scheme, self._degrees)

    @functools.cached_property
    def _degrees(self) -> tuple[int, ...]:
        if isinstance(self.network, Groups):
            return tuple(np.unique(self.network._classes.degrees).tolist())
        return self.network._degrees

    @functools.cached_property
    def _classes(self) -> Any:
        """The degree of each class."""
        return self.groups._classes.degrees if self.groups else self.closure.classes(self._degrees)

    @functools.cached_property
    def _dense(self) -> bool:
        return not isinstance(self.closure, MeanField) and couples_cells(self.model)

    @functools.cached_property
    def _kinds(self) -> tuple[int, ...]:
        return self.closure.kinds(self.scheme)

    @functools.cached_property
    def _arrangement(self) -> Arrangement:
        plain = self._dense or isinstance(self.closure, MeanField)
        states = len(self._kinds)
        if self.packed and self._cell_block:
            require_device_memory(
                BYTES_FOR_AN_ENTRY
                * self._cell_block
                * states
                * cell_counts(self._classes, self._kinds).sum(),
                f"A linear solve with {self._cell_block:,.0f} compartments of one degree",
                f"{why_so_many(self.scheme, self.largest_degree)}Or use closure='pa', or solve "
                "with solver='explicit'.",
            )
        if self.groups and self.packed:
            pairs = len(self.groups._pairs[0])
            among = f"{pairs:,} linked pairs of classes"
            self.require_link_blocks(states**2 * pairs, among, "Use fewer groups")
        elif self.packed and self._link_block:
            among = f"{self.compartment_count:,} compartments"
            self.require_link_blocks(self.compartment_count, among, "Use closure='hmf'")
        if self.groups:
            return grouped_arrangement(self.groups, self._kinds).table
        # Padding adds classes, and each has links between every two states.
        padded = self.padded and states <= methods.FEW_STATES
        choices = (padded and not plain, self.packed and not plain)
        return arrangement(self._classes, self._closure.sampled, self._kinds, *choices)

    @functools.cached_property
    def _link_block(self) -> float:
        """The links of one class, if a linear solve costs the cube of that; or else 0."""
        has_table = self.groups or self._closure.sampled or hidden_states(self._kinds).size
        return methods.link_block(len(self._kinds)) * bool(has_table and self._closure.sampled != 0)

    @functools.cached_property
    def _cell_block(self) -> float:
        """The same for the compartments of one degree."""
        if self.is_reduced or self.scheme.kind_count == 2:
            return 0
        return len(self._kinds) * cell_counts(self.largest_degree, self._kinds)

    @functools.cached_property
    def methods(self) -> methods.Methods:
        states, block = len(self._kinds), max(self._cell_block, self._link_block)
        if self.groups:
            return methods.with_groups(states, block, self.compartment_count)
        sparse = not (self.is_reduced or self._dense)
        choices = (sparse, self._closure.signed, isinstance(self.closure, MeanField))
        return methods.with_random_mixing(states, block, *choices)

    @functools.cached_property
    def compartment_count(self) -> int:
        if self.groups:
            states, cells = len(self._kinds), int(cell_counts(self._classes, self._kinds).sum())
            return states * (cells + states * len(self.groups._pairs[0]))
        return variable_count(self._classes, self._kinds)

    @functools.cached_property
    def variable_count(self) -> int:
        if not self.is_reduced:
            return self.compartment_count
        return variable_count(self._classes, self._kinds, self._closure.sampled)

    @property
    def largest_degree(self) -> int:
        return int(np.max(self._classes))

    @property
    def is_reduced(self) -> bool:
        return self._closure.sampled is not None

    def rates(self, model: Model, probe: bool = True) -> tuple[PyTree, Traits]:
        rates = tabulate(model, self.scheme, *self._checked_cells(), probe)
        traits = read_traits(rates, self.scheme, self._rate_cells, self.sizes)
        traits = traits._replace(symmetric=traits.symmetric & self._closure.even_handed)
        if isinstance(self.closure, MeanField):
            arguments = (model, self.scheme, self._degrees, self.sizes, self.padded)
            return mean_field.traced_fluxes(*arguments), traits
        averaged = getattr(model, "averaged", False)
        return as_tables(rates, self._rate_cells.k, averaged, self.scheme.timed), traits

    def move_graph(self, model: Model | None = None) -> MoveGraph:
        k, q, group = self._checked_cells()
        model = without_derivatives(self.model if model is None else model)
        return graph_of_rates(tabulate(model, self.scheme, k, q, group, False), self.scheme, k, q)

    @property
    def _rate_cells(self) -> RateCells:
        if isinstance(self.closure, MeanField):
            return mean_field.checked_cells(self.scheme.kind_count, self._degrees)
        return self._arrangement.rate_cells

    def _checked_cells(self) -> tuple[np.ndarray, np.ndarray, Any]:
        group = grouped_arrangement(self.groups, self._kinds).group if self.groups else 0
        return self._rate_cells.k, self._rate_cells.q, group

    def check_period(self, model: Model, when: str) -> None:
        checked_rates(model, self.scheme, *self._checked_cells(), when)

    def system(self) -> System:
        layout, observed = (
            self._arrangement.layout,
            self.scheme.weights.astype(checks.float_dtype()),
        )
        rates, traits = self.rates(self.model)
        dynamics = (rates, traits, observed, self.scheme.moves, self.scheme.owners, self.methods)
        if self.groups:
            _, links, _, totals = grouped_arrangement(self.groups, self._kinds)
            return Grouped(GroupSpace(totals, layout, links), *dynamics)
        if isinstance(self.closure, MeanField):
            layout, totals = (
                Layout(layout.variables, layout.variables),
                np.ones(1, self.sizes.dtype),
            )
        else:
            room = np.zeros(layout.compartments.classes - len(self.sizes), self.sizes.dtype)
            totals = checks.numpy_for(self.sizes).concatenate([self.sizes, room])
        return RandomMixing(DegreeSpace(totals, layout, self._dense), *dynamics, self._closure)

    def variables(self, state: State) -> Any:
        if state._links:
            raise ValueError(
                f"initial is a state on {state._links}, and continues only on that network."
            )
        if state._groups != self.groups:
            raise ValueError(
                f"initial is a state on {state._groups or 'Degrees'}, and this network has other "
                "groups. A state continues only on the network that it was computed on."
            )
        if self.closure.classes(state._degrees) != self.closure.classes(self._degrees):
            raise ValueError("initial is a state on a network with other degrees than this one.")
        return self._arrangement.pack(on_host(state._under(self.closure, self.scheme)))

    def state(self, x: Any, is_change: bool = False) -> State:
        values = on_host(x)[..., self._arrangement.places]
        return State(
            values, self.closure, self._degrees, is_change, _scheme=self.scheme, _groups=self.groups
        )

    def matrix(self, matrix: Any) -> Any:
        states, cells = len(self._kinds), self._arrangement.size
        kept = (cells * np.arange(states)[:, None] + self._arrangement.places).ravel()
        return on_host(matrix)[..., kept[:, None], kept]


def class_sizes(network: Degrees | Groups) -> Float[Array | np.ndarray, " classes"]:
    if isinstance(network, Groups):
        return np.bincount(of_node := network._classes.of_node) / len(of_node)
    sizes = on_host(network.probabilities)
    if checks.is_traced(sizes):  # invalid ones give a status, and must not keep a solver busy too
        sizes = jax.numpy.nan_to_num(sizes, nan=1.0)
    # An empty class keeps a tiny share of nodes, so that its gradient is the one-sided limit.
    sizes = sizes + (sizes == 0) * checks.by_precision(1e-30, 1e-8)
    return (sizes / sizes.sum()).astype(checks.float_dtype())
