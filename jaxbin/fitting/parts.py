"""The seams of a fit: what predicts, what compares, and what a kind of data must supply.

What searches is in `search.py`, and sees only an `Objective`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxbin.fitting.search import Method, Points, Trial, Vector

if TYPE_CHECKING:
    from jaxbin.fitting.errors import Estimator, Spread, Uncertainty
    from jaxbin.fitting.guess import Guess, Unknowns
    from jaxbin.fitting.objective import Objective
    from jaxbin.fitting.tables import TableOptions
    from jaxbin.fitting.theory import Adjoint, AnyClosure, AnyTheory
    from jaxbin.networks.degrees import Network


class Linearisation(NamedTuple):
    """The prediction and some of its derivatives, which mean nothing unless `status` is OK."""

    prediction: Points
    slopes: np.ndarray
    status: int


class Slope(Protocol):
    """A pytree that gives the gradient of a loss in the prediction. It is traced."""

    def __call__(self, prediction: Array) -> Array: ...


class Observable(Protocol):
    """What the data measure, by one solve of a theory. It is a dataclass with a `network` too."""

    @property
    def theory(self) -> AnyTheory: ...

    @property
    def size(self) -> int:
        """How many numbers it gives."""

    @property
    def variable_count(self) -> int:
        """How many variables the theory's equations have."""

    def __call__(self, guess: Guess, adjoint: Adjoint) -> tuple[Array, Array]:
        """Those numbers and a status. It may be traced."""


class Predictor(Protocol):
    """What predicts: the data's points as a function of the unknowns, with the Jacobian J."""

    @property
    def bytes_for_a_direction(self) -> int:
        """The memory that `push` takes for each of its directions."""

    def push(self, values: Vector, directions: Float[np.ndarray, "unknowns n"]) -> Linearisation:
        """The slopes J·`directions`, in forward mode."""

    def pull(self, values: Vector, slope: Slope) -> Linearisation:
        """The slopes Jᵀ·`slope`(prediction), in reverse mode."""


class Comparison(NamedTuple):
    """A loss, and the quadratic that stands for it nearby.

    Its gradient in the prediction is `weights`·`residuals`, and its curvature is `weights`².
    """

    loss: float
    residuals: Points
    weights: Points


class Misfit(Protocol):
    """What compares: how far a prediction is from the data."""

    @property
    def slope(self) -> Slope: ...

    def compare(self, prediction: Points) -> Comparison: ...

    def negligible(self, trial: Trial) -> float:
        """A change of the residuals that does not matter."""

    def require_possible(self, prediction: Points) -> None:
        """Raise an error that says why the loss is infinite, if it is."""


class Measurement(NamedTuple):
    """Data that one solve predicts. `places` are those of a `Curve`."""

    observable: Observable
    misfit: Misfit
    places: Int[np.ndarray, " points"] | None = None


class Request(NamedTuple):
    """The arguments of `fit` that a kind of data may need, unchecked."""

    model: PyTree
    network: Network
    free: str | Iterable[str]
    initial: PyTree
    closure: AnyClosure
    quantity: str | None
    size: int | None
    table: TableOptions
    progress: bool | None

    def refuse_unused(self, kind: str, *names: str) -> None:
        """Refuse the options for tables, and these others, which a `kind` of data would ignore."""
        given = {name: getattr(self, name) for name in names} | self.table._asdict()
        for name in (name for name, value in given.items() if value is not None):
            raise ValueError(f"{name}= does not apply where data is {kind}. Omit it.")


class Task(Protocol):
    """A kind of data, set up for one fit."""

    @property
    def unknowns(self) -> Unknowns: ...

    @property
    def measurement(self) -> Measurement | None:
        """None unless simulated runs could predict the data too."""

    @property
    def default_method(self) -> Method:
        """What searches, if the user names no optimiser. Its trials have Jacobians."""

    def objective(self, with_jacobians: bool) -> Objective:
        """The loss in the unknowns. Without Jacobians it must serve for thousands of them."""

    def spread(self, estimator: Estimator, best: Trial, values: Vector) -> Spread:
        """How the unknowns would scatter if the data were taken again."""

    def finish(self, best: Trial, values: Vector, errors: Uncertainty) -> dict[str, PyTree]:
        """The fields of `Fit` that depend on the kind of data. It may warn of the fitted model."""
