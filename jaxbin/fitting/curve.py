"""The theory's prediction for the data, as a function of the unknowns."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbin import sir
from jaxbin.analysis.solve import solve
from jaxbin.analysis.steady import steady_state
from jaxbin.core import checks
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.models._parameters import Parametrised, parameters
from jaxbin.networks.degrees import Degrees

_ENTRY = re.compile(r"(\w+)\[(\d+(?:(?:, ?|\]\[)\d+)*)\]")


class Unknown(NamedTuple):
    """One number to fit: "initial", a parameter, or the entry of one at `entry`."""

    name: str
    entry: tuple[int, ...] = ()

    def __str__(self) -> str:
        return self.name + "".join(f"[{i}]" for i in self.entry)


class Linearisation(NamedTuple):
    """The prediction and its derivatives, which mean nothing unless `status` is OK."""

    prediction: Float[Array, " points"]
    jacobian: Float[Array, "points unknowns"]
    status: Int[Array, ""]


class Curve(eqx.Module):
    """`quantity` at the times `ts` or, without them, in the steady state at each of `settings`.

    The measured values are no part of it, so data sets of one shape share one compilation.
    """

    model: Any
    network: Degrees
    initial: Any
    ts: Float[np.ndarray, " points"] | None
    settings: dict[str, Float[np.ndarray, " points"]]
    closure: Any
    quantity: str = eqx.field(static=True)
    unknowns: tuple[Unknown, ...] = eqx.field(static=True)

    def start(self) -> np.ndarray:
        """The values that the unknowns have in the model."""
        given = self._given()
        return np.array([np.asarray(given[name])[index] for name, index in self.unknowns], float)

    def by_name(self, values: Any, rest: dict[str, Any] | None = None) -> dict[str, Any]:
        """The parameters that hold the unknowns, with `values` in their places."""
        named = {name: (rest or self._given())[name] for name, _ in self.unknowns}
        for (name, index), value in zip(self.unknowns, values, strict=True):
            if not index:
                named[name] = value
            elif checks.is_traced(value):
                named[name] = jnp.asarray(named[name]).at[index].set(value)
            else:
                named[name] = np.array(named[name], float)
                named[name][index] = value
        return named

    def at(self, values: Any) -> tuple[Any, Any]:
        """The model and the initial condition for these values of the unknowns."""
        named = self.by_name(values)
        initial = named.pop("initial", self.initial)
        return self.model.replace(**named), initial

    @eqx.filter_jit
    def linearise(self, values: Float[Array, " unknowns"]) -> Linearisation:
        """Forward mode, since the unknowns are few and the errors need the whole Jacobian."""

        def predict(values: Array) -> tuple[Array, tuple[Array, Array]]:
            prediction, status = self._predict(*self.at(values))
            return prediction, (prediction, status)

        jacobian, (prediction, status) = jax.jacfwd(predict, has_aux=True)(values)
        finite = jnp.isfinite(prediction).all() & jnp.isfinite(jacobian).all()
        status = first_failure(status, failure(~finite, Status.FAILED))
        return Linearisation(prediction, jacobian, status)

    def _given(self) -> dict[str, Any]:
        return {"initial": self.initial} | parameters(self.model)

    def _predict(self, model: Any, initial: Any) -> tuple[Array, Array]:
        options = {"initial": initial, "throw": False}
        if isinstance(model, sir.SIR):
            analysis: Any = sir.solve
        else:
            analysis, options = solve, options | {"closure": self.closure}
        if self.ts is not None:
            path = analysis(model, self.network, self.ts, adjoint=diffrax.ForwardMode(), **options)
            return self._observe(path), path.status

        def stationary(setting: dict[str, Array]) -> tuple[Array, Array]:
            state = steady_state(model.replace(**setting), self.network, **options)
            return self._observe(state), state.status

        prediction, status = jax.lax.map(stationary, self.settings)
        return prediction, status[jnp.argmax(status != 0)]

    def _observe(self, result: Any) -> Array:
        if self.quantity == "magnetization":
            return jnp.abs(2 * result.density - 1)
        return getattr(result, self.quantity)


def as_unknowns(free: Any, model: Parametrised) -> tuple[Unknown, ...]:
    """The numbers that a user's `free` names."""
    names = [free] if isinstance(free, str) else free
    if isinstance(names, dict) or not isinstance(names, Iterable):
        raise TypeError(
            f"free must list the names of the parameters to fit, not {free!r:.80}. The fit starts "
            "from their values in the model."
        )
    shapes = {"initial": ()} | {name: np.shape(value) for name, value in parameters(model).items()}
    unknowns = [unknown for name in names for unknown in _named(name, shapes)]
    if not unknowns:
        raise ValueError(f"free must name at least one of {', '.join(map(repr, shapes))}.")
    if repeated := [unknown for unknown in unknowns if unknowns.count(unknown) > 1]:
        raise ValueError(f"free names {repeated[0]} twice.")
    return tuple(unknowns)


def _named(text: Any, shapes: dict[str, tuple[int, ...]]) -> list[Unknown]:
    entry = _ENTRY.fullmatch(text) if isinstance(text, str) else None
    name = checks.choice("name in free", entry[1] if entry else text, shapes)
    unknowns = [Unknown(name, index) for index in np.ndindex(shapes[name])]
    if not entry:
        return unknowns
    unknown = Unknown(name, tuple(map(int, re.findall(r"\d+", entry[2]))))
    if unknown not in unknowns:
        raise ValueError(f"free names {text}, but {name} has shape {shapes[name]}.")
    return [unknown]
