"""What a model's `observed` means: one state, a sum of states, or a weight for each."""

from collections.abc import Iterator, Mapping, Sequence, Set
from typing import TypeAlias

from jaxbin.core import checks

Observed: TypeAlias = str | Sequence[str] | Mapping[str, float] | None


class Weights(Mapping[str, float]):
    """A user's dict of weights, frozen, since a model never changes and must be hashable."""

    def __init__(self, weights: Mapping[str, float]) -> None:
        if checks.is_traced(list(weights.values())):
            raise TypeError(
                "The weights in observed are fixed: jit, vmap and grad cannot vary them."
            )
        self._weights = {
            state: float(checks.number(f"observed[{state!r}]", weight))
            for state, weight in weights.items()
        }

    def __getitem__(self, state: str) -> float:
        return self._weights[state]

    def __iter__(self) -> Iterator[str]:
        return iter(self._weights)

    def __len__(self) -> int:
        return len(self._weights)

    def __hash__(self) -> int:
        return hash(frozenset(self._weights.items()))

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{state!r}: {weight:g}" for state, weight in self.items()) + "}"


def frozen(observed: Observed) -> Observed:
    """The same `observed`, in a form that cannot change."""
    if isinstance(observed, Mapping):
        return Weights(observed)
    if isinstance(observed, Set):
        return tuple(sorted(observed, key=str))
    return tuple(observed) if isinstance(observed, list) else observed


def by_index(observed: Observed, states: Sequence[str], owner: str) -> int | tuple[float, ...]:
    """The index of the one state that is observed; or else the weight of every state."""
    observed = frozen(observed)
    named = observed if isinstance(observed, tuple | Mapping) else (observed,)
    for state in named:
        checks.choice(f"observed state of {owner}", state, states)
    if len(set(named)) < len(named):
        raise ValueError(f"{owner}'s observed names a state twice: {observed}.")
    given = observed if isinstance(observed, Mapping) else dict.fromkeys(named, 1.0)
    weights = tuple(given.get(state, 0.0) for state in states)
    counted = [weight for weight in weights if weight]
    if not counted:
        raise ValueError(f"{owner}'s observed must count some state, and {observed!r} counts none.")
    return weights.index(1) if counted == [1] else weights
