"""Models with any number of states, and the scheme that the rest of the library reads from them."""

import abc
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbin.core import checks
from jaxbin.core.limits import MAX_STATES
from jaxbin.models._base import Model, call_rates, require_shape
from jaxbin.models._duration import Duration
from jaxbin.models._observed import Observed, by_index, frozen
from jaxbin.models._per_group import in_group
from jaxbin.models._scheme import Scheme
from jaxbin.models._timetable import in_period

Moves = Mapping[tuple[str, str], ArrayLike | Duration]
Key = str | tuple[str, Hashable]


class MultiStateModel(Model):
    """The base of a model with any number of named states.

    Subclass it, name the states in the class attribute `states`, declare each parameter as an
    annotated field, and write `rates`.

    Of the states whose neighbours the rates count, the first is the *seed state*: "I" in SIR. A
    single number as `initial` is the share of that state.

    Args:
        observed: What `density` and `susceptibility` refer to: a state, a tuple of states for the
            sum of their shares, or a dict of weights such as `{"+": 1, "-": -1}`. By default, the
            seed state. It changes what is reported, and never what is found.

    Example:
        >>> import jaxbin as jb
        >>> class Flu(jb.MultiStateModel):
        ...     states = ("S", "I", "R")
        ...     infection: float
        ...
        ...     def rates(self, k, q):
        ...         return {("S", "I"): self.infection * q["I"], ("I", "R"): 1.0}
        >>> result = jb.solve(Flu(0.7), jb.Degrees.regular(4), [20], initial={"I": 0.01})
        >>> print(result.shares["R"].round(3))
        [0.619]
    """

    states: ClassVar[Sequence[str]]
    observed: Observed = eqx.field(default=None, static=True, kw_only=True, converter=frozen)

    @abc.abstractmethod
    def rates(self, k: Array, q: "NeighbourCounts") -> Moves:  # type: ignore[override]
        """Give the rate of each move between two states. Write elementwise `jax.numpy` code.

        Args:
            k: The node's degree, as an array of floats. On `Links` it is a sum of weights.
            q: For each state, the number of the node's neighbours in it. Read only the counts that
                you need, because each one makes the theory larger. On `Links` these are sums of
                weights, and `q[state, layer]` is the part in one layer.

        Returns:
            A dict from (old state, new state) to the rate of that move, or to its `Duration`.

        Example:
            >>> import jaxbin as jb
            >>> jb.models.SIR(infection=0.5).rates(k=4.0, q={"I": 3.0})
            {('S', 'I'): 1.5, ('I', 'R'): 1.0, ('R', 'S'): 0.0}
        """

    def __check_init__(self) -> None:
        name, states = type(self).__name__, getattr(self, "states", None)
        if not isinstance(states, tuple | list) or not all(isinstance(s, str) for s in states):
            raise TypeError(
                f'{name} must name its states in a tuple of strings, as in states = ("S", "I", '
                f'"R"), not {states!r:.80}.'
            )
        if len(states) < 2 or len(set(states)) < len(states):
            raise ValueError(f"{name}'s states must be two or more different names, not {states}.")
        if len(states) > MAX_STATES:
            raise ValueError(f"{name} has {len(states)} states, and the limit is {MAX_STATES}.")
        if self.observed is not None:
            by_index(self.observed, states, name)


class NeighbourCounts(Mapping[str, Array]):
    """The `q` of a model's rates, by state or by state and layer. It knows which it has given."""

    def __init__(
        self,
        model: MultiStateModel,
        count: Callable[[int], Any],
        in_layer: Callable[[int, Hashable], Any] | None = None,
    ) -> None:
        self._model, self._count, self._in_layer = model, count, in_layer
        self.read: set[int] = set()

    def __getitem__(self, key: Key) -> Array:
        name, states = _rates_of(self._model), self._model.states
        state, *layer = key if isinstance(key, tuple) and len(key) == 2 else (key,)
        index = states.index(checks.choice(f"state in {name}", state, states))
        self.read.add(index)
        if layer and self._in_layer is None:
            raise ValueError(
                f"{name} reads q[{state!r}, {layer[0]!r}], but the network has no layers. Pass "
                "jaxbin.Links(graph, layer=...) as the network."
            )
        return self._in_layer(index, *layer) if layer else self._count(index)  # type: ignore[misc]

    def __iter__(self) -> Iterator[str]:
        return iter(self._model.states)

    def __len__(self) -> int:
        return len(self._model.states)


def scheme_of(model: Model) -> Scheme:
    """The scheme of any model. It calls the rates once, to see what they read and return."""
    if not isinstance(model, MultiStateModel):
        return Scheme()
    states, one = tuple(model.states), np.ones(1)
    counts = NeighbourCounts(model, lambda _: one, lambda *_: one)
    moves = tuple(sorted(_by_move(in_group(in_period(model), 0), len(states) * one, counts)))
    counted = sorted(counts.read) or [1]
    labels = [state if state in counted else None for state in range(len(states))]
    kinds = tuple(map(list(dict.fromkeys(labels)).index, labels))
    # A class may set its own default without an annotation, which the constructor does not see.
    given = getattr(type(model), "observed", None) if model.observed is None else model.observed
    observed = counted[0] if given is None else by_index(given, states, type(model).__name__)
    # With both moves, any two states share the programs and the fast solver of a `Model`.
    return Scheme(states, kinds, moves if len(states) > 2 else Scheme().moves, counted[0], observed)


def rates_of_moves(model: MultiStateModel, scheme: Scheme, k: Any, q: Any) -> list[Any]:
    """The rate of each move. The rows of q count the kinds from 1 on, and kind 0 has the rest."""
    rest = k - q.sum(0)
    counts = [checks.numpy_for(rest).where(rest < 0, 0.0, rest), *q]

    def count(state: int) -> Any:
        # The rates read only the sum over a kind, so its first state may stand for all.
        kind = scheme.kinds[state]
        return counts[kind] if scheme.kinds.index(kind) == state else np.zeros(k.shape)

    seen = NeighbourCounts(model, count)
    rates = _by_move(model, k, seen)
    if not (all(map(scheme.is_counted, seen.read)) and set(rates) <= set(scheme.plain.moves)):
        raise ValueError(
            f"{_rates_of(model)} must read the same counts and return the same moves at every "
            "call. Use jnp.where in place of if, and a rate of 0 for a move that is switched off."
        )
    return scheme.in_order(rates)


def rates_at(
    model: MultiStateModel,
    k: Any,
    count: Callable[[int], Any],
    in_layer: Callable[[int, Hashable], Any] | None = None,
) -> dict[tuple[int, int], Any]:
    """The rates by move, for a count of each state. They need not add up to the degree."""
    return _by_move(model, k, NeighbourCounts(model, count, in_layer))


def layers_read(model: MultiStateModel) -> tuple[set[int], list[tuple[int, Hashable]]]:
    """The states that the rates read over all layers, and the layers that they name."""
    wholes: dict[int, np.ndarray] = {}
    parts: dict[tuple[int, Hashable], np.ndarray] = {}
    one = np.ones(1)
    rates_at(
        model,
        len(model.states) * one,
        lambda state: wholes.setdefault(state, one),
        lambda *key: parts.setdefault(key, one),  # type: ignore[arg-type]
    )
    return set(wholes), list(parts)


def _by_move(model: MultiStateModel, k: Any, q: NeighbourCounts) -> dict[tuple[int, int], Any]:
    name, states = _rates_of(model), model.states
    rates = call_rates(model, "rates", k, q)
    if not isinstance(rates, Mapping) or not rates:
        raise TypeError(
            f"{name} must return a dict from moves to rates, such as "
            f"{{({states[0]!r}, {states[1]!r}): 1.0}}, not {rates!r:.80}."
        )
    found = {}
    for move, rate in rates.items():
        if not isinstance(move, tuple) or len(move) != 2:
            raise TypeError(f"A move in {name} must be a pair (old, new) of states, not {move!r}.")
        old, new = (states.index(checks.choice(f"state in {name}", s, states)) for s in move)
        if old == new:
            raise ValueError(f"{name} has a move from {move[0]!r} to the same state. Leave it out.")
        if rate is None or isinstance(rate, str | Mapping):
            raise TypeError(f"The rate of {move} in {name} must be numeric, not {rate!r:.80}.")
        found[old, new] = require_shape(name, rate, k.shape)
    return found


def _rates_of(model: Model) -> str:
    return f"{type(model).__name__}.rates"
