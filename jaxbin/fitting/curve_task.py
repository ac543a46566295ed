"""Measured shares, in time or along a parameter, as a `Task` of least squares."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxbin.core import checks
from jaxbin.fitting.curve import Curve
from jaxbin.fitting.data import Data, as_data
from jaxbin.fitting.errors import Estimator, Spread, Uncertainty
from jaxbin.fitting.forward import ForwardObjective
from jaxbin.fitting.guess import Guess, Unknowns
from jaxbin.fitting.objective import Objective
from jaxbin.fitting.parts import Measurement, Request
from jaxbin.fitting.prevalence import as_prevalence
from jaxbin.fitting.reverse import ReverseObjective
from jaxbin.fitting.sandwich import sandwich
from jaxbin.fitting.scatter import scatter_of, shape_of, weights_of
from jaxbin.fitting.search import Method, Trial, Vector
from jaxbin.fitting.sources import opened
from jaxbin.fitting.squares import Squares
from jaxbin.fitting.theories import theory_of
from jaxbin.fitting.theory import Adjoint, AnyTheory
from jaxbin.fitting.trust_region import trust_region
from jaxbin.fitting.unknowns import as_start, as_unknowns
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.groups import Groups, groups_of
from jaxbin.networks.links import Links


@dataclasses.dataclass(frozen=True)
class Quantity:
    """The `Observable` of this `name`, at the times `ts` or, without them, in the steady state."""

    theory: AnyTheory
    network: Degrees | Groups | Links
    ts: Float[np.ndarray, " times"] | None
    name: str

    @property
    def group_count(self) -> int:
        groups = groups_of(self.network)
        return len(groups._labels) if groups and self.name == "by_group" else 1

    @property
    def size(self) -> int:
        return self.group_count * (1 if self.ts is None else len(self.ts))

    @property
    def variable_count(self) -> int:
        return self.theory.variable_count(self.network)

    def __call__(self, guess: Guess, adjoint: Adjoint) -> tuple[Array, Array]:
        model, initial, _ = guess
        return self.theory.predict(model, self.network, initial, self.ts, self.name, adjoint)


@dataclasses.dataclass(frozen=True)
class CurveTask:
    """Least squares between a `quantity` of the theory and the mean of the `data`."""

    quantity: Quantity
    unknowns: Unknowns
    data: Data
    progress: bool | None

    @property
    def measurement(self) -> Measurement | None:
        in_time = self.data.ts is not None
        return Measurement(self.quantity, self._misfit, self._places) if in_time else None

    @property
    def default_method(self) -> Method:
        return trust_region

    def objective(self, with_jacobians: bool) -> Objective:
        curve = Curve(self.quantity, self.unknowns, self.data.settings, self._places)
        kind = ForwardObjective if with_jacobians else ReverseObjective
        return kind(self.unknowns, curve, self._misfit)

    def spread(self, estimator: Estimator, best: Trial, values: Vector) -> Spread:
        intrinsic = functools.partial(self._intrinsic, self.unknowns.at(values))
        scatter = scatter_of(self.data, intrinsic)
        shape = functools.partial(shape_of, self.data, intrinsic)
        return sandwich(self.data, estimator, best.residuals, scatter, shape)

    def finish(self, best: Trial, values: Vector, errors: Uncertainty) -> dict[str, PyTree]:
        self.quantity.theory.warn_about(self.unknowns.at(values).model, self.quantity.network)
        return {"prediction": best.prediction}

    @property
    def _misfit(self) -> Squares:
        return Squares(self.data.mean, weights_of(self.data))

    @property
    def _places(self) -> Int[np.ndarray, " points"] | None:
        picks = self.data.picks
        return None if picks is None else picks[0] * self.quantity.group_count + picks[1]

    def _intrinsic(self, guess: Guess, ts: np.ndarray, size: int) -> np.ndarray:
        """A factor of the covariance of one trajectory."""
        (model, initial, _), quantity = guess, self.quantity
        arguments = (model, quantity.network, initial, ts, quantity.name, size, self.progress)
        factor = quantity.theory.scatter(*arguments)
        return factor if self._places is None else factor[self._places]


def curve_task(source: object, request: Request) -> CurveTask:
    """The task for any `source` of measured shares."""
    groups = groups_of(request.network)
    theory = theory_of(request.model, request.network, request.closure)
    name = checks.choice("quantity", request.quantity or theory.quantities[0], theory.quantities)
    by_group = "by_group" in theory.quantities and request.quantity in (None, "by_group")
    plain = "density" if name == "by_group" else name
    initial = as_start(request.initial, groups)
    grouping = groups if by_group else None
    source = opened(source)
    read = functools.partial(
        as_data, source, theory.model, plain, request.size, grouping, request.table
    )
    # Whoever names the quantity has said what the values are.
    is_named = request.quantity is not None
    data = read() if is_named else as_prevalence(read, source, theory.model, plain, request.table)
    if name == "by_group" and data.picks is None:
        raise ValueError("quantity='by_group' needs Groups, and data by those same groups.")
    each = as_unknowns(request.free, theory.model, initial, groups)
    network = theory.checked_network(request.network, initial, stationary=data.ts is None)
    unknowns = Unknowns(each, Guess(theory.model, initial, {}), data.ts)
    if data.ts is None and "initial" in unknowns.names:
        raise ValueError("Stationary values do not depend on initial, so it cannot be free.")
    if varied := [name for name in unknowns.names if name in data.settings]:
        raise ValueError(f"data gives the values of {varied[0]}, so it cannot be free.")
    if data.mean.size < len(each):
        raise ValueError(f"{len(each)} free parameters need more than {data.mean.size} points.")
    quantity = Quantity(theory, network, data.ts, name if data.picks is None else "by_group")
    return CurveTask(quantity, unknowns, data, request.progress)
