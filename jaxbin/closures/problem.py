"""A user's model, network and closure, on their way to the arrays that programs take."""

import abc
import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxbin.closures import methods
from jaxbin.closures.base import Closure
from jaxbin.closures.mean_field import MeanField
from jaxbin.closures.periods import Periods
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.closures.traits import Traits
from jaxbin.core import checks
from jaxbin.core.compilation import on_host
from jaxbin.core.failure import R
from jaxbin.core.limits import require_device_memory
from jaxbin.core.status import Status
from jaxbin.models._base import Model
from jaxbin.models._move_graph import MoveGraph
from jaxbin.models._scheme import Scheme
from jaxbin.models._timetable import Timetable, in_period, timetable
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.groups import Groups, groups_of
from jaxbin.networks.links import Links

BYTES_FOR_AN_ENTRY = 150
_PERIODS_PROBED = 16


@dataclasses.dataclass(frozen=True)
class Problem(abc.ABC):
    """A model, a network and a closure, for the length of one call.

    A `packed` problem is laid out for linear solves. A `padded` one shares its programs with others
    of a similar size. If the rates switch, there is a `timetable`, and `model` is that of time 0.
    """

    model: Model
    scheme: Scheme
    network: Degrees | Groups | Links
    closure: Closure
    padded: bool
    packed: bool = False
    timetable: Timetable | None = None

    def laid_out(self, **choices: bool) -> Self:
        """The same problem, with another choice of `padded` or `packed`."""
        if all(getattr(self, name) == choice for name, choice in choices.items()):
            return self  # with all that it has worked out
        return dataclasses.replace(self, **choices)  # type: ignore[arg-type]

    @property
    def groups(self) -> Groups | None:
        """The network, if it has groups."""
        return groups_of(self.network)

    @property
    def group_count(self) -> int:
        """How many values `by_group` has."""
        return len(self.groups._labels) if self.groups else 0

    @abc.abstractmethod
    def require_feasible(self) -> None:
        """Refuse what these equations cannot do, or what would not fit in memory."""

    @property
    @abc.abstractmethod
    def methods(self) -> methods.Methods:
        """The numerical methods that suit it."""

    @property
    @abc.abstractmethod
    def compartment_count(self) -> int:
        """How many compartments the processes act on: the work in one evaluation of the drift."""

    @property
    @abc.abstractmethod
    def variable_count(self) -> int:
        """How many variables the closure has on this network."""

    @property
    @abc.abstractmethod
    def largest_degree(self) -> int:
        """The most neighbours that one flip moves, which sets how stiff the equations are."""

    @property
    @abc.abstractmethod
    def is_reduced(self) -> bool:
        """Whether the closure has fewer variables than the AME."""

    @property
    @abc.abstractmethod
    def separate_parts(self) -> int:
        """How many linked parts of the network the equations keep apart."""

    @abc.abstractmethod
    def rates(self, model: Model, probe: bool = True) -> tuple[PyTree, Traits]:
        """A model's rates as a `System` holds them, evaluated afresh, and their traits."""

    @abc.abstractmethod
    def move_graph(self, model: Model | None = None) -> MoveGraph:
        """Which moves can happen among which states, in its model or in another like it."""

    @abc.abstractmethod
    def check_period(self, model: Model, when: str) -> None:
        """`check_rates` for constant parameters. The sentence `when` says in which period."""

    @abc.abstractmethod
    def system(self) -> System:
        """The problem as arrays."""

    @abc.abstractmethod
    def variables(self, state: State) -> Any:
        """A state of this network, under any closure, as this problem's variables."""

    @abc.abstractmethod
    def state(self, x: Any, is_change: bool = False) -> State:
        """Variables in the form that users read. x may have leading axes."""

    @abc.abstractmethod
    def matrix(self, matrix: Any) -> Any:
        """Matrices over the flattened variables, as ones over `state.values.ravel()`."""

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

    def check_rates(self, model: Model | None = None) -> None:
        """Raise an error that names the first bad rate of a concrete model."""
        table = self.timetable or timetable(self.model if model is None else model)
        if not checks.is_traced(table):
            with jax.ensure_compile_time_eval():
                for period, each in enumerate(table.models()):
                    self.check_period(each, table.when(period))

    def result_fields(self, shares: Any, by_group: Any) -> dict[str, Any]:
        """What a `ResultByState` needs."""
        switches = self.timetable and self.timetable.switches
        fields = {"_by_group": by_group, "_groups": self.groups, "_switches": switches}
        return self.scheme.result_fields(shares) | fields

    def require_matrices(self, count: float, what: str, instead: str) -> None:
        """Refuse `count` dense matrices over the variables, if they cannot fit."""
        size = self.variable_count
        require_device_memory(8 * count * size**2, f"{what} of {size:,} variables", instead)

    @property
    def why_so_many_states(self) -> str:
        """A sentence on the stages, if there are any."""
        stages, states = len(self.scheme.states), len(self.scheme.plain.states)
        return (stages > states) * (
            f"The durations turn {states} states into {stages} stages, and a lower max_stages= "
            "makes fewer. "
        )

    def require_link_blocks(self, entries: int, among: str, instead: str) -> None:
        """Refuse a linear solve in which `entries` each couple to the links of every two states."""
        states = len(self.scheme.states)
        require_device_memory(
            BYTES_FOR_AN_ENTRY * states**2 * entries,
            f"A linear solve with {states} states and {among}",
            f"{self.why_so_many_states}{instead}, or solve with solver='explicit'.",
        )

    def answer(self, result: R, throw: bool) -> R:
        """Hand over a result in JAX's arrays. If the model was at fault, say which rate was."""
        status = result.status  # type: ignore[attr-defined]
        if throw and not checks.is_traced(status) and status == Status.INVALID_MODEL:
            self.check_rates()
        return on_device(result)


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
