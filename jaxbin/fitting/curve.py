"""The theory's prediction for the data, as a function of the unknowns."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin import sir
from jaxbin.analysis.solve import solve
from jaxbin.analysis.steady import steady_state
from jaxbin.core import checks
from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status
from jaxbin.core.tracing import TracedFunction, trace
from jaxbin.fitting.by_group import positions
from jaxbin.models._parameters import Parametrised, parameters, with_array_leaves
from jaxbin.models._per_group import PerGroup, is_per_group
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.groups import Groups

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
        given = self._given()
        return [
            f"{u.name}[{given[u.name].labels[u.entry[0]]}]"
            if is_per_group(given[u.name])
            else str(u)
            for u in self.unknowns
        ]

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
            elif isinstance(old := named[name], PerGroup):
                xp = checks.numpy_for(value, old)
                new = xp.where(np.arange(old.shape[0]) == index[0], value, old.values)
                named[name] = eqx.tree_at(lambda per_group: per_group.values, old, new)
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


def as_unknowns(
    free: Any, model: Parametrised, initial: Any, groups: Groups | None
) -> tuple[Unknown, ...]:
    """The numbers that a user's `free` names."""
    names = [free] if isinstance(free, str) else free
    if isinstance(names, dict) or not isinstance(names, Iterable):
        raise TypeError(
            f"free must list the names of the parameters to fit, not {free!r:.80}. The fit starts "
            "from their values in the model."
        )
    given = {"initial": initial if is_per_group(initial) else 0.0} | parameters(model)
    shapes = {name: np.shape(value) for name, value in given.items()}
    unknowns = [
        unknown
        for name in names
        for unknown in _in_group(name, given, groups) or _named(name, shapes)
    ]
    if not unknowns:
        raise ValueError(f"free must name at least one of {', '.join(map(repr, shapes))}.")
    if repeated := [unknown for unknown, count in Counter(unknowns).items() if count > 1]:
        raise ValueError(f"free names {repeated[0]} twice.")
    return tuple(unknowns)


def _in_group(text: Any, given: dict[str, Any], groups: Groups | None) -> list[Unknown]:
    """The one value of a `PerGroup` that a text such as "infection[north]" names, if it does."""
    entry = re.fullmatch(r"(\w+)\[(['\"]?)(.+)\2\]", text) if isinstance(text, str) else None
    if not (groups and entry and is_per_group(given.get(entry[1]))):
        return []
    return [Unknown(entry[1], (int(positions([entry[3]], groups)[0]),))]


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
