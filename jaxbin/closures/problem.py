"""The door between what users name and what compiled programs see."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxbin.closures import mean_field
from jaxbin.closures.base import Closure
from jaxbin.closures.catalogue import as_closure, scheme_under, simplest_form
from jaxbin.closures.layout import Arrangement, Layout, arrangement, cell_counts, variable_count
from jaxbin.closures.mean_field import MeanField
from jaxbin.closures.processes import as_tables
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import frozen, on_host
from jaxbin.core.limits import require_memory
from jaxbin.core.result import R, blank_failed, raise_on_failure
from jaxbin.core.status import Status
from jaxbin.models._base import Model
from jaxbin.models._cells import why_so_many
from jaxbin.models._multistate import Scheme, scheme_of
from jaxbin.models._rates import as_model, checked_rates, couples_cells, tabulate
from jaxbin.networks.degrees import Degrees, as_degrees

_BYTES_FOR_A_COMPARTMENT = 1000
_BYTES_FOR_AN_ENTRY = 150


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model, a network and a closure, for the length of one call.

    A `packed` problem is laid out for linear solves. A `padded` one shares its programs with others
    of a similar size.
    """

    model: Model
    scheme: Scheme
    network: Degrees
    closure: Closure
    padded: bool
    packed: bool = False

    def laid_out(self, **choices: bool) -> "Problem":
        """The same problem, with another choice of `padded` or `packed`."""
        return dataclasses.replace(self, **choices)  # type: ignore[arg-type]

    @functools.cached_property
    def _closure(self) -> Closure:
        return simplest_form(self.closure, self.scheme, self.network._degrees)

    @functools.cached_property
    def _classes(self) -> tuple[int, ...]:
        return self.closure.classes(self.network._degrees)

    @functools.cached_property
    def _dense(self) -> bool:
        return not isinstance(self.closure, MeanField) and couples_cells(self.model)

    @functools.cached_property
    def _kinds(self) -> tuple[int, ...]:
        return self.closure.kinds(self.scheme)

    @functools.cached_property
    def _arrangement(self) -> Arrangement:
        plain = self._dense or isinstance(self.closure, MeanField)
        if self.packed and self.solves_are_dear:
            sizes = len(self._kinds) * cell_counts(self._classes, self._kinds)
            require_memory(
                _BYTES_FOR_AN_ENTRY * sizes.max() * sizes.sum(),
                f"A linear solve with {sizes.max():,.0f} compartments of one degree",
                f"{why_so_many(self.scheme, self.largest_degree)}Or use closure='pa', or solve "
                "with solver='explicit'.",
            )
        choices = (self.padded and not plain, self.packed and not plain)
        return arrangement(self._classes, self._closure.sampled, self._kinds, *choices)

    @property
    def solves_are_dear(self) -> bool:
        """Whether a linear solve costs the cube of the compartments of a degree."""
        return not self.is_reduced and self.scheme.kind_count > 2

    @functools.cached_property
    def compartment_count(self) -> int:
        """How many compartments the processes act on: the work in one evaluation of the drift."""
        return variable_count(self._classes, self._kinds)

    @functools.cached_property
    def variable_count(self) -> int:
        """How many variables the closure has on this network."""
        return variable_count(self._classes, self._kinds, self._closure.sampled)

    @property
    def largest_degree(self) -> int:
        """The most neighbours that one flip moves, which sets how stiff the equations are."""
        return self._classes[-1]

    @property
    def is_reduced(self) -> bool:
        """Whether the closure has fewer variables than the AME."""
        return self._closure.sampled is not None

    def _weights(self) -> Any:
        # An empty class keeps a tiny share of nodes, so that its gradient is the one-sided limit.
        weights = on_host(self.network.probabilities)
        weights = weights + (weights == 0) * checks.by_precision(1e-30, 1e-8)
        return (weights / weights.sum()).astype(checks.float_dtype())

    def rates(self, model: Model) -> tuple[Any, Any]:
        """A model's rates as a `System` holds them, evaluated afresh, and their validity."""
        rates = tabulate(model, self.scheme, *self._checked_cells())
        if isinstance(self.closure, MeanField):
            arguments = (model, self.scheme, self.network._degrees, self._weights(), self.padded)
            return mean_field.traced_fluxes(*arguments), rates.valid
        return as_tables(rates, self._arrangement.k, getattr(model, "averaged", False)), rates.valid

    def _checked_cells(self) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(self.closure, MeanField):
            return mean_field.checked_cells(self.scheme, self.network._degrees)
        return self._arrangement.k, self._arrangement.q

    def check_rates(self, model: Model | None = None) -> None:
        """Raise an error that names the first bad rate of a concrete model."""
        model = self.model if model is None else model
        if not checks.is_traced(model):
            with jax.ensure_compile_time_eval():
                checked_rates(model, self.scheme, *self._checked_cells())

    def system(self) -> System:
        """The problem as arrays."""
        layout, weights = self._arrangement.layout, self._weights()
        totals: Any
        if isinstance(self.closure, MeanField):
            layout, totals = Layout(layout.variables, layout.variables), np.ones(1, weights.dtype)
        else:
            room = layout.compartments.classes - len(weights)
            totals = checks.numpy_for(weights).pad(weights, (0, room))
        rates, valid = self.rates(self.model)
        rest: Any = (np.int32(self.scheme.observed), self.scheme.moves, self._closure, self._dense)
        return System(layout, rates, totals, valid, *rest).with_scales()

    def variables(self, state: State) -> Any:
        """A state of this network, under any closure, as this problem's variables."""
        if self.closure.classes(state._degrees) != self._classes:
            raise ValueError("initial is a state on a network with other degrees than this one.")
        return self._arrangement.pack(on_host(state._under(self.closure, self.scheme)))

    def state(self, x: Any, is_change: bool = False) -> State:
        """Variables in the form that users read. x may have leading axes."""
        values = on_host(x)[..., self._arrangement.places]
        return State(values, self.closure, self.network._degrees, is_change, _scheme=self.scheme)

    def matrix(self, matrix: Any) -> Any:
        """Matrices over the flattened variables, as ones over `state.values.ravel()`."""
        states, cells = self._arrangement.layout.variables.shape
        kept = (cells * np.arange(states)[:, None] + self._arrangement.places).ravel()
        return on_host(matrix)[..., kept[:, None], kept]

    def require_matrices(self, count: float, what: str, instead: str) -> None:
        """Refuse `count` dense matrices over the variables, if they cannot fit."""
        size = self.variable_count
        require_memory(8 * count * size**2, f"{what} of {size:,} variables", instead)

    def answer(self, result: R, throw: bool) -> R:
        """Hand over a result in JAX's arrays. If the model was at fault, say which rate was."""
        status = result.status  # type: ignore[attr-defined]
        if throw and not checks.is_traced(status) and status == Status.INVALID_MODEL:
            self.check_rates()
        return on_device(blank_failed(raise_on_failure(result, throw)))


def on_device(tree: Any) -> Any:
    """The tree with JAX's arrays in place of NumPy's."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)]
    for place, array in zip(places, jax.device_put([leaves[i] for i in places]), strict=True):
        leaves[place] = array
    return jax.tree.unflatten(structure, leaves)


def make_problem(model: Any, network: Any, closure: Any, *others: Any) -> Problem:
    """Check and convert the arguments that every analysis takes.

    If these or the `others` are under `jit` or `vmap`, the user compiles a program of their own,
    and padding would only slow it.
    """
    model, network = as_model(model), as_degrees(network)
    padded = not checks.is_traced(frozen((model, network, others)))
    closure = as_closure(closure)
    problem = Problem(model, scheme_under(closure, scheme_of(model)), network, closure, padded)
    require_memory(
        _BYTES_FOR_A_COMPARTMENT * problem.compartment_count,
        f"A theory with {problem.compartment_count:,} compartments",
        why_so_many(problem.scheme, problem.largest_degree)
        + "Use fewer or smaller degrees, closure='mf', or simulate.",
    )
    return problem
