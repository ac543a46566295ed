"""The theory's prediction for the data, as a function of the unknowns."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float

from jaxbin import sir
from jaxbin.analysis.solve import solve
from jaxbin.analysis.steady import steady_state
from jaxbin.core import checks
from jaxbin.core.status import Status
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

    prediction: Float[np.ndarray, " points"]
    jacobian: Float[np.ndarray, "points unknowns"]
    status: int


@dataclasses.dataclass(frozen=True)
class Curve:
    """`quantity` at the times `ts` or, without them, in the steady state at each of `settings`."""

    model: Any
    network: Degrees
    initial: Any
    ts: Float[np.ndarray, " points"] | None
    settings: dict[str, Float[np.ndarray, " points"]]
    closure: Any
    quantity: str
    unknowns: tuple[Unknown, ...]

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

    def linearise(self, values: Float[np.ndarray, " unknowns"]) -> Linearisation:
        """Forward mode, since the unknowns are few and the errors need the whole Jacobian."""
        rows = zip(*self.settings.values(), strict=True) if self.settings else [()]
        parts = [self._program(values, *row) for row in rows]
        slopes, predictions, statuses = zip(*parts, strict=True)
        jacobian, prediction = np.vstack(slopes, dtype=float), np.hstack(predictions, dtype=float)
        failures = list(filter(None, map(int, statuses)))
        finite = np.isfinite(prediction).all() and np.isfinite(jacobian).all()
        status = failures[0] if failures else Status.OK if finite else Status.FAILED
        return Linearisation(prediction, jacobian, status)

    @functools.cached_property
    def _program(self) -> Callable[..., list[Array]]:
        """Traced afresh for each fit, so that it holds what the rates read now.

        It is not compiled as a whole: the analysis inside it is, once for all fits of one shape.
        """
        setting = [column[0] for column in self.settings.values()]
        traced = jax.make_jaxpr(jax.jacfwd(self._predict, has_aux=True))(self.start(), *setting)
        program = jaxpr_as_fun(traced)
        return lambda *arguments: program(*map(jnp.asarray, arguments))

    def _given(self) -> dict[str, Any]:
        return {"initial": self.initial} | parameters(self.model)

    def _predict(self, values: Array, *setting: Array) -> tuple[Array, tuple[Array, Array]]:
        """The prediction to differentiate, and beside it the prediction and the status."""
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
            prediction = jnp.abs(2 * result.density - 1)
        else:
            prediction = getattr(result, self.quantity)
        return prediction, (prediction, result.status)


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
