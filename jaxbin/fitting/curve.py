"""The theory's prediction for the data, as a function of the unknowns."""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin import sir
from jaxbin.analysis.solve import solve
from jaxbin.analysis.steady import steady_state
from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status
from jaxbin.core.tracing import TracedFunction, trace
from jaxbin.fitting.unknowns import Unknown
from jaxbin.models._parameters import parameters, with_array_leaves
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.groups import Groups


class Linearisation(NamedTuple):
    """The prediction and its derivatives, which mean nothing unless `status` is OK."""

    prediction: Float[np.ndarray, " points"]
    jacobian: Float[np.ndarray, "points unknowns"]
    status: int


@dataclasses.dataclass(frozen=True)
class Curve:
    """`quantity` at the times `ts` or, without them, in the steady state at each of `settings`.

    For densities by group, `picks` has the time or the setting of each point, and its group.
    """

    model: Any
    network: Degrees | Groups
    initial: Any
    ts: Float[np.ndarray, " points"] | None
    settings: dict[str, Float[np.ndarray, " points"]]
    closure: Any
    quantity: str
    unknowns: tuple[Unknown, ...]
    picks: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def names(self) -> list[str]:
        """What to call each unknown."""
        return [unknown.label for unknown in self.unknowns]

    def start(self) -> np.ndarray:
        """The values that the unknowns have in the model."""
        given = self._given()
        return np.array([unknown.entry.of(given[unknown.name]) for unknown in self.unknowns], float)

    def by_name(self, values: Any, rest: dict[str, Any] | None = None) -> dict[str, Any]:
        """The parameters that hold the unknowns, with `values` in their places."""
        named = {u.name: (rest or self._given())[u.name] for u in self.unknowns}
        for unknown, value in zip(self.unknowns, values, strict=True):
            named[unknown.name] = unknown.entry.set(named[unknown.name], value)
        return named

    def at(self, values: Any) -> tuple[Any, Any]:
        """The model and the initial condition for these values of the unknowns."""
        named = self.by_name(values)
        initial = named.pop("initial", self.initial)
        return self.model.replace(**named), initial

    def linearise(self, values: Float[np.ndarray, " unknowns"]) -> Linearisation:
        """Forward mode, since the unknowns are few and the errors need the whole Jacobian."""
        rows = zip(*self.settings.values(), strict=True) if self.settings else [()]
        parts = [
            _linearise(self._traced, np.array([*values, *row]), count=len(values)) for row in rows
        ]
        slopes, predictions, statuses = zip(*parts, strict=True)
        jacobian, prediction = np.vstack(slopes, dtype=float), np.hstack(predictions, dtype=float)
        if self.picks is not None:
            points = self.picks[0] * len(self.network.labels) + self.picks[1]  # type: ignore[union-attr]
            jacobian, prediction = jacobian[points], prediction[points]
        failures = list(filter(None, map(int, statuses)))
        finite = np.isfinite(prediction).all() and np.isfinite(jacobian).all()
        status = failures[0] if failures else Status.OK if finite else Status.FAILED
        return Linearisation(prediction, jacobian, status)

    @functools.cached_property
    def _traced(self) -> TracedFunction:
        """Traced afresh for each fit, so that it holds what the rates read now."""

        def predict(given: tuple[Any, Any], x: Array) -> tuple[Array, Array]:
            curve = dataclasses.replace(self, model=given[0], initial=given[1])
            return curve._predict(x[: len(self.unknowns)], *x[len(self.unknowns) :])

        initial = np.asarray(self.initial, float) if np.isscalar(self.initial) else self.initial
        given = (with_array_leaves(self.model), initial)
        return trace(predict, given, (len(self.unknowns) + len(self.settings),))

    def _given(self) -> dict[str, Any]:
        return {"initial": self.initial} | parameters(self.model)

    def _predict(self, values: Array, *setting: Array) -> tuple[Array, Array]:
        model, initial = self.at(values)
        options = {"initial": initial, "throw": False}
        options |= {} if self.closure is None else {"closure": self.closure}
        result: Any
        if self.ts is None:
            model = model.replace(**dict(zip(self.settings, setting, strict=True)))
            result = steady_state(model, self.network, **options)
        else:
            analysis: Any = sir.solve if isinstance(model, sir.SIR) else solve
            result = analysis(
                model, self.network, self.ts, adjoint=diffrax.ForwardMode(), **options
            )
        if self.quantity == "magnetization":
            shares = jnp.stack(list(result.shares.values()))
            prediction = (len(shares) * shares.max(0) - 1) / (len(shares) - 1)
        else:
            prediction = getattr(result, self.quantity)
        return prediction.ravel(), result.status


@compiled
def _linearise(predict: TracedFunction, x: Array, *, count: int) -> tuple[Array, Array, Array]:
    """The Jacobian in the first `count` of x, the prediction and the status."""

    def predicted(values: Array) -> tuple[Array, tuple[Array, Array]]:
        prediction, status = predict(x.at[:count].set(values))
        return prediction, (prediction, status)

    jacobian, rest = jax.jacfwd(predicted, has_aux=True)(x[:count])
    return jacobian, *rest
