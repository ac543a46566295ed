"""Turn a user's model, network and closure into the arrays that compiled programs take."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxbin.closures import mean_field, methods
from jaxbin.closures.base import Closure
from jaxbin.closures.catalogue import as_closure, scheme_under, simplest_form
from jaxbin.closures.grouped.links import grouped_arrangement
from jaxbin.closures.grouped.system import Grouped, GroupSpace
from jaxbin.closures.layout import Arrangement, Layout, arrangement, cell_counts, variable_count
from jaxbin.closures.mean_field import MeanField
from jaxbin.closures.periods import Periods
from jaxbin.closures.processes import as_tables
from jaxbin.closures.random_mixing import DegreeSpace, RandomMixing
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.closures.traits import RateCells, Traits, read_traits
from jaxbin.core import checks
from jaxbin.core.compilation import on_host, without_derivatives
from jaxbin.core.failure import R
from jaxbin.core.forks import require_not_forked
from jaxbin.core.limits import require_device_memory
from jaxbin.core.status import Status
from jaxbin.core.support import Call
from jaxbin.models._base import Model
from jaxbin.models._cells import why_so_many
from jaxbin.models._features import require_support
from jaxbin.models._move_graph import MoveGraph, graph_of_rates
from jaxbin.models._multistate import Scheme, scheme_of
from jaxbin.models._rates import as_model, checked_rates, couples_cells, tabulate
from jaxbin.models._timetable import Timetable, in_period, timetable
from jaxbin.networks.degrees import Degrees, Network, as_degrees
from jaxbin.networks.groups import Groups, groups_of

_BYTES_FOR_A_COMPARTMENT = 1000
BYTES_FOR_AN_ENTRY = 150
_PERIODS_PROBED = 16


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model, a network and a closure, for the length of one call.

    `sizes` has the share of the nodes with each degree, or in each class of `Groups`.
    A `packed` problem is laid out for linear solves. A `padded` one shares its programs with others
    of a similar size. If the rates switch, there is a `timetable`, and `model` is that of time 0.
    """

    model: Model
    scheme: Scheme
    network: Degrees | Groups
    closure: Closure
    sizes: Float[Array | np.ndarray, " classes"]
    padded: bool
    packed: bool = False
    timetable: Timetable | None = None

    def laid_out(self, **choices: bool) -> "Problem":
        """The same problem, with another choice of `padded` or `packed`."""
        if all(getattr(self, name) == choice for name, choice in choices.items()):
            return self  # with all that it has worked out
        return dataclasses.replace(self, **choices)  # type: ignore[arg-type]

    @functools.cached_property
    def _closure(self) -> Closure:
        return simplest_form(self.closure, self.scheme, self._degrees)

    @property
    def groups(self) -> Groups | None:
        """The network, if it has groups."""
        return groups_of(self.network)

    @property
    def group_count(self) -> int:
        """How many values `by_group` has."""
        return len(self.groups._labels) if self.groups else 0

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
        if self.packed and self._block:
            require_device_memory(
                BYTES_FOR_AN_ENTRY
                * self._block
                * len(self._kinds)
                * cell_counts(self._classes, self._kinds).sum(),
                f"A linear solve with {self._block:,.0f} compartments of one degree",
                f"{why_so_many(self.scheme, self.largest_degree)}Or use closure='pa', or solve "
                "with solver='explicit'.",
            )
        if self.groups and self.packed:
            states, pairs = len(self._kinds), len(self.groups._pairs[0])
            require_device_memory(
                BYTES_FOR_AN_ENTRY * states**4 * pairs,
                f"A linear solve with {states} states and {pairs:,} linked pairs of classes",
                "Use fewer groups, or solve with solver='explicit'.",
            )
        if self.groups:
            return grouped_arrangement(self.groups, self._kinds).table
        choices = (self.padded and not plain, self.packed and not plain)
        return arrangement(self._classes, self._closure.sampled, self._kinds, *choices)

    @functools.cached_property
    def _block(self) -> float:
        """The compartments of one degree, if a linear solve costs the cube of that; or else 0."""
        if self.is_reduced or self.scheme.kind_count == 2:
            return 0
        return len(self._kinds) * cell_counts(self.largest_degree, self._kinds)

    @functools.cached_property
    def methods(self) -> methods.Methods:
        """The numerical methods that suit it."""
        states = len(self._kinds)
        if self.groups:
            return methods.with_groups(states, self._block, self.compartment_count)
        sparse = not (self.is_reduced or self._dense)
        choices = (sparse, self._closure.signed, isinstance(self.closure, MeanField))
        return methods.with_random_mixing(states, self._block, *choices)

    @functools.cached_property
    def compartment_count(self) -> int:
        """How many compartments the processes act on: the work in one evaluation of the drift."""
        if self.groups:
            states, cells = len(self._kinds), int(cell_counts(self._classes, self._kinds).sum())
            return states * (cells + states * len(self.groups._pairs[0]))
        return variable_count(self._classes, self._kinds)

    @functools.cached_property
    def variable_count(self) -> int:
        """How many variables the closure has on this network."""
        if not self.is_reduced:
            return self.compartment_count
        return variable_count(self._classes, self._kinds, self._closure.sampled)

    @property
    def largest_degree(self) -> int:
        """The most neighbours that one flip moves, which sets how stiff the equations are."""
        return int(np.max(self._classes))

    @property
    def is_reduced(self) -> bool:
        """Whether the closure has fewer variables than the AME."""
        return self._closure.sampled is not None

    def rates(self, model: Model, probe: bool = True) -> tuple[PyTree, Traits]:
        """A model's rates as a `System` holds them, evaluated afresh, and their traits."""
        rates = tabulate(model, self.scheme, *self._checked_cells(), probe)
        traits = read_traits(rates, self.scheme, self._rate_cells, self.sizes)
        traits = traits._replace(symmetric=traits.symmetric & self._closure.even_handed)
        if isinstance(self.closure, MeanField):
            arguments = (model, self.scheme, self._degrees, self.sizes, self.padded)
            return mean_field.traced_fluxes(*arguments), traits
        return as_tables(rates, self._rate_cells.k, getattr(model, "averaged", False)), traits

    def move_graph(self, model: Model | None = None) -> MoveGraph:
        """Which moves can happen among which states, in its model or in another like it."""
        k, q, group = self._checked_cells()
        model = without_derivatives(self.model if model is None else model)
        return graph_of_rates(tabulate(model, self.scheme, k, q, group, False), self.scheme, k, q)

    def in_time(self) -> tuple[System, Periods | None]:
        """The system at time 0, and the rates of all periods if they switch."""
        system, table = self.system(), self.timetable
        if table is None:
            return system, None
        size = sum(8 * np.size(leaf) for leaf in jax.tree.leaves(system.rates))
        require_device_memory(
            3 * size * len(table.places),
            f"A table of rates for each of {len(table.places):,} periods",
            "Use a Schedule with fewer times.",
        )
        if checks.is_traced(table) or isinstance(self.closure, MeanField):
            each = jax.vmap(lambda places: self.rates(in_period(table.model, places)))
            rates, traits = on_host(each(jax.numpy.asarray(table.places)))
        else:
            stride = 1 + len(table.places) // _PERIODS_PROBED
            tables = [self.rates(each, p % stride == 0) for p, each in enumerate(table.models())]
            rates, traits = jax.tree.map(_stacked, *tables, is_leaf=lambda leaf: leaf is None)
        valid = system.traits._replace(valid=traits.valid.all() & table.valid)
        return system.with_rates(system.rates, valid), Periods(table.switches, rates, traits)

    @property
    def _rate_cells(self) -> RateCells:
        if isinstance(self.closure, MeanField):
            return mean_field.checked_cells(self.scheme.kind_count, self._degrees)
        return self._arrangement.rate_cells

    def _checked_cells(self) -> tuple[np.ndarray, np.ndarray, Any]:
        group = grouped_arrangement(self.groups, self._kinds).group if self.groups else 0
        return self._rate_cells.k, self._rate_cells.q, group

    def check_rates(self, model: Model | None = None) -> None:
        """Raise an error that names the first bad rate of a concrete model."""
        table = self.timetable or timetable(self.model if model is None else model)
        if not checks.is_traced(table):
            with jax.ensure_compile_time_eval():
                for period, each in enumerate(table.models()):
                    checked_rates(each, self.scheme, *self._checked_cells(), table.when(period))

    def system(self) -> System:
        """The problem as arrays."""
        layout, observed = (
            self._arrangement.layout,
            self.scheme.weights.astype(checks.float_dtype()),
        )
        rates, traits = self.rates(self.model)
        dynamics = (rates, traits, observed, self.scheme.moves, self.methods)
        if self.groups:
            _, links, _, totals = grouped_arrangement(self.groups, self._kinds)
            return Grouped(GroupSpace(layout, totals, links), *dynamics)
        if isinstance(self.closure, MeanField):
            layout, totals = (
                Layout(layout.variables, layout.variables),
                np.ones(1, self.sizes.dtype),
            )
        else:
            room = np.zeros(layout.compartments.classes - len(self.sizes), self.sizes.dtype)
            totals = checks.numpy_for(self.sizes).concatenate([self.sizes, room])
        return RandomMixing(DegreeSpace(layout, totals, self._dense), *dynamics, self._closure)

    def variables(self, state: State) -> Any:
        """A state of this network, under any closure, as this problem's variables."""
        if state._groups != self.groups:
            raise ValueError(
                f"initial is a state on {state._groups or 'Degrees'}, and this network has other "
                "groups. A state continues only on the network that it was computed on."
            )
        if self.closure.classes(state._degrees) != self.closure.classes(self._degrees):
            raise ValueError("initial is a state on a network with other degrees than this one.")
        return self._arrangement.pack(on_host(state._under(self.closure, self.scheme)))

    def state(self, x: Any, is_change: bool = False) -> State:
        """Variables in the form that users read. x may have leading axes."""
        values = on_host(x)[..., self._arrangement.places]
        return State(
            values, self.closure, self._degrees, is_change, _scheme=self.scheme, _groups=self.groups
        )

    def result_fields(self, shares: Any, by_group: Any) -> dict[str, Any]:
        """What a `ResultByState` needs."""
        switches = self.timetable and self.timetable.switches
        fields = {"_by_group": by_group, "_groups": self.groups, "_switches": switches}
        return self.scheme.result_fields(shares) | fields

    def matrix(self, matrix: Any) -> Any:
        """Matrices over the flattened variables, as ones over `state.values.ravel()`."""
        states, cells = len(self._kinds), self._arrangement.size
        kept = (cells * np.arange(states)[:, None] + self._arrangement.places).ravel()
        return on_host(matrix)[..., kept[:, None], kept]

    def require_matrices(self, count: float, what: str, instead: str) -> None:
        """Refuse `count` dense matrices over the variables, if they cannot fit."""
        size = self.variable_count
        require_device_memory(8 * count * size**2, f"{what} of {size:,} variables", instead)

    def answer(self, result: R, throw: bool) -> R:
        """Hand over a result in JAX's arrays. If the model was at fault, say which rate was."""
        status = result.status  # type: ignore[attr-defined]
        if throw and not checks.is_traced(status) and status == Status.INVALID_MODEL:
            self.check_rates()
        return on_device(result)


def _sizes(network: Degrees | Groups) -> Float[Array | np.ndarray, " classes"]:
    if isinstance(network, Groups):
        return np.bincount(of_node := network._classes.of_node) / len(of_node)
    sizes = on_host(network.probabilities)
    if checks.is_traced(sizes):  # invalid ones give a status, and must not keep a solver busy too
        sizes = jax.numpy.nan_to_num(sizes, nan=1.0)
    # An empty class keeps a tiny share of nodes, so that its gradient is the one-sided limit.
    sizes = sizes + (sizes == 0) * checks.by_precision(1e-30, 1e-8)
    return (sizes / sizes.sum()).astype(checks.float_dtype())


def _stacked(*tables: ArrayLike | None) -> ArrayLike | None:
    """A table of each period as one array. A pair rate of 0 is None, which only some may have."""
    if all(table is None for table in tables):
        return None
    xp, nothing = checks.numpy_for(tables), np.zeros((), checks.float_dtype())
    return xp.stack(xp.broadcast_arrays(*(nothing if t is None else t for t in tables)))


def on_device(tree: Any) -> Any:
    """The tree with JAX's arrays in place of NumPy's."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)]
    for place, array in zip(places, jax.device_put([leaves[i] for i in places]), strict=True):
        leaves[place] = array
    return jax.tree.unflatten(structure, leaves)


def make_problem(
    call: Call,
    model: Model,
    network: Network,
    closure: str | Closure,
    *others: object,
    end: ArrayLike = np.inf,
) -> Problem:
    """Check and convert the arguments that every analysis takes.

    If these or the `others` are under `jit` or `vmap`, the user compiles a program of their own,
    and padding would only slow it. An analysis that follows schedules says to what time: `end`.
    """
    require_not_forked()
    closure = as_closure(closure)
    require_support(call, model, network, closure)
    model = as_model(model, network)
    network = network if isinstance(network, Groups) else as_degrees(network)
    padded = not checks.is_traced(without_derivatives((model, network, others)))
    if isinstance(network, Groups) and not network._adjacency.indices.size:
        raise ValueError(
            "The theory on Groups follows links, and this graph has none: pass the graph itself, "
            "which stands for its degrees."
        )
    table = timetable(model, end)
    model, switching = table.first(), table if len(table.switches) else None
    scheme = scheme_under(closure, scheme_of(model))
    problem = Problem(model, scheme, network, closure, _sizes(network), padded, timetable=switching)
    require_device_memory(
        _BYTES_FOR_A_COMPARTMENT * problem.compartment_count,
        f"A theory with {problem.compartment_count:,} compartments",
        why_so_many(problem.scheme, problem.largest_degree)
        + ("Use fewer groups" if problem.groups else "Use fewer or smaller degrees, closure='mf'")
        + ", or simulate.",
    )
    return problem
