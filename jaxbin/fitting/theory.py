"""What a fit asks of a model's theory."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeVar

import diffrax
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures.moments import Moments
from jaxbin.core.flows import NamedMove
from jaxbin.exact.closure import Exact
from jaxbin.models._parameters import Parametrised
from jaxbin.networks.degrees import Network

M = TypeVar("M", bound=Parametrised)
N = TypeVar("N", bound=Network)
S = TypeVar("S", contravariant=True)

Adjoint = diffrax.AbstractAdjoint | None
AnyClosure = str | Moments | Exact | None


class Theory(Protocol[M, N, S]):
    """A theory of the models M, on the networks N, from the starts S.

    A model that has one of its own returns it from a method `_theory_to_fit(closure)`. Densities
    by group come flattened, with the groups last.
    """

    @property
    def model(self) -> M:
        """The user's model, checked."""

    @property
    def quantities(self) -> tuple[str, ...]:
        """What it can predict. The first is the default."""

    @property
    def states_and_moves(self) -> tuple[Sequence[int | str], Sequence[tuple[int, int]]]:
        """What can be counted. A move is a pair of places among the states."""

    def checked_network(self, network: Network, initial: S, stationary: bool) -> N:
        """The network as the other methods take it, or an error if it has no such fit."""

    def variable_count(self, network: N) -> int:
        """How many variables its equations have."""

    def warn_about(self, model: M, network: N) -> None:
        """Give the warnings that need the values of the fitted model, which `predict` traces."""

    def predict(
        self,
        model: M,
        network: N,
        initial: S,
        ts: np.ndarray | None,
        quantity: str,
        adjoint: Adjoint,
    ) -> tuple[Array, Array]:
        """The quantity at these times, or without them at rest; and a status. It may be traced."""

    def counted(
        self,
        model: M,
        network: N,
        initial: S,
        ts: np.ndarray,
        of: NamedMove | int | str,
        by_group: bool,
        options: Mapping[str, Any],
    ) -> tuple[Array, Array]:
        """The share of nodes in a state at each time, or that made a move since the time before.

        Any groups are on a last axis. With it comes a status. The `options` go to the solver.
        """

    def scatter(
        self,
        model: M,
        network: N,
        initial: S,
        ts: np.ndarray,
        quantity: str,
        size: int,
        progress: bool | None,
    ) -> Float[np.ndarray, "points modes"]:
        """A factor F of the covariance F·Fᵀ of one trajectory on `size` nodes."""


AnyTheory = Theory[Any, Any, Any]
