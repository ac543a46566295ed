"""Named, differentiable parameters, and the ranges they must stay in."""

import copy
import dataclasses
import functools
import inspect
import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxbin.core import checks
from jaxbin.core.result import summarise
from jaxbin.models._duration import Duration
from jaxbin.models._entries import Entry, choose_entry, entries, has_entries
from jaxbin.models._per_group import PerGroup
from jaxbin.models._schedule import Schedule, is_schedule
from jaxbin.models._timetable import in_period, timetable

Composite = PerGroup | Schedule | Duration

if TYPE_CHECKING:

    class Parameter:
        """A model takes any of these values for the field, and its rates read a number."""

        def __get__(self, model: object, owner: type) -> float: ...
        def __set__(self, model: object, value: ArrayLike | Composite) -> None: ...

else:
    Parameter = float


class Domain(NamedTuple):
    """The closed range [low, high], open at `low` if `strict`."""

    low: float = -math.inf
    high: float = math.inf
    strict: bool = False


def _in_each_period(check: Callable[[Any], None]) -> Callable[[Any], None]:
    """A model's own check of its parameters, which then meets numbers and never a `Schedule`."""

    @functools.wraps(check)
    def checked(model: Any) -> None:
        if not any(map(is_schedule, jax.tree.leaves(model, is_leaf=is_schedule))):
            return check(model)
        for constant in (
            [in_period(model)] if checks.is_traced(model) else timetable(model).models()
        ):
            check(constant)

    checked.__dict__["as_written"] = check
    return checked


class Parametrised(eqx.Module):
    """A module whose numeric fields are parameters. A field annotated `int` is a fixed setting."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if kwargs:
            signature = inspect.signature(cls.__init__).parameters
            if all(entry.kind != entry.VAR_KEYWORD for entry in signature.values()):
                checks.refuse_unknown(cls.__name__, kwargs, list(signature)[1:])
        return super().__new__(cls)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if check := vars(cls).get("__check_init__"):
            cls.__check_init__ = _in_each_period(check)  # type: ignore[method-assign, assignment]

    def __post_init__(self) -> None:
        for name, value in parameters(self).items():
            if isinstance(value, numbers.Real):
                object.__setattr__(self, name, float(value))
            elif not (eqx.is_inexact_array(value) or isinstance(value, Composite)):
                object.__setattr__(self, name, checks.floats(name, value))

    def __check_init__(self) -> None:
        check_domains(self)

    def replace(self, **values: object) -> Self:
        """Copy the model with some fields changed. A model itself never changes.

        Args:
            **values: The new value of each field to change, or of a number within one, as in
                `**{"onset.mean": 4}`.

        Returns:
            A new model of the same class.

        Example:
            >>> import jaxbin as jb
            >>> jb.models.SIS(infection=0.7).replace(recovery=2)
            SIS(infection=0.7, recovery=2, spontaneous=0)
        """
        fields = {field.name: field for field in dataclasses.fields(self)}
        for key in [key for key in values if key not in fields]:
            name = key.partition(".")[0]
            if not has_entries(whole := values.get(name, getattr(self, name, None))):
                checks.choice(f"parameter of {type(self).__name__}", key, fields)
            known = entries(name, whole)  # type: ignore[arg-type]
            choose_entry(f"parameter of {type(self).__name__}", key, known)
            values[name] = known[key].set(whole, checks.one_number(key, values.pop(key)))
        # A user's own __init__ need not take the fields, so the copy does not go through it.
        changed = copy.copy(self)
        for name, value in values.items():
            convert = fields[name].metadata.get("converter")
            object.__setattr__(changed, name, convert(value) if convert else value)
        Parametrised.__post_init__(changed)
        for base in type(self).__mro__:
            if check := vars(base).get("__check_init__"):
                check(changed)
        return changed

    def __repr__(self) -> str:
        fields = [(f, getattr(self, f.name)) for f in dataclasses.fields(self)]
        shown = [
            f"{field.name}={summarise(value)}"
            for field, value in fields
            if value is not None and not (field.kw_only and value is field.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def parameters(model: Parametrised) -> dict[str, Any]:
    """The differentiable parameters by name: numbers, arrays, or a `Composite` of them."""
    return {
        field.name: value
        for field in dataclasses.fields(model)
        if not field.metadata.get("static") and field.type not in (int, bool, "int", "bool")
        if _is_numeric(value := getattr(model, field.name, None))
    }


def scalar_parameter(model: Parametrised, name: Any) -> str:
    """`name`, if it is a parameter that holds one number."""
    field, _, part = str(name).partition(".")
    if isinstance(value := getattr(model, field, None), Duration):
        duration, value = value, getattr(value, part, None)
        if not isinstance(value, PerGroup):
            choose_entry("parameter", name, entries(field, duration))
    if isinstance(value, PerGroup):
        raise ValueError(
            f"{name} is a PerGroup, and the parameter that varies must be one number. Write a "
            "model whose rates multiply the PerGroup by a number, and vary that."
        )
    return checks.choice(f"parameter of {type(model).__name__}", name, scalar_parameters(model))


def scalar_parameters(model: Parametrised) -> list[str]:
    """The names of the parameters that hold one number, a `Duration`'s mean and sd among them."""
    names = []
    for name, value in parameters(model).items():
        if isinstance(value, Duration):
            names += [key for key in entries(name, value) if key in (f"{name}.mean", f"{name}.sd")]
        elif not (isinstance(value, Composite) or np.ndim(value)):
            names.append(name)
    return names


def entries_of(model: Parametrised) -> dict[str, Entry]:
    """Each number within the model's schedules and durations, by name."""
    wholes = [(name, value) for name, value in parameters(model).items() if has_entries(value)]
    return {key: entry for whole in wholes for key, entry in entries(*whole).items()}


def domain(model: Parametrised, name: str) -> Domain:
    """The declared range of a parameter: all finite numbers, if none was declared."""
    if isinstance(getattr(model, name), Duration):
        return Domain(0, math.inf, strict=True)
    field = next(field for field in dataclasses.fields(model) if field.name == name)
    return field.metadata.get("domain", Domain())


def check_domains(model: Parametrised) -> None:
    """Refuse a concrete parameter outside its range. Analyses check traced ones as they run."""
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        has_range = "domain" in field.metadata or isinstance(value, Duration)
        if has_range and not checks.is_traced(value):
            check_range(f"{type(model).__name__}'s {field.name}", value, *domain(model, field.name))


def check_range(name: str, value: Any, low: float, high: float, strict: bool = False) -> None:
    """Refuse a concrete value unless it is one number in this range, or one for each group.

    Each value of a `Schedule` is checked so.
    """
    if isinstance(value, Duration):
        value._check(name)
        for part in ("mean", "sd"):  # only within the rates may they be arrays
            check_range(f"{name}.{part}", getattr(value, part), 0, math.inf)
        return
    if isinstance(value, Schedule):
        for place, each in enumerate(value.values):
            check_range(f"{name}.values[{place}]", each, low, high, strict)
        return
    if not isinstance(value, PerGroup):
        checks.number(name, value, low, high, strict=strict)
        return
    values = np.hstack(jax.tree.leaves(value))
    for wrong in np.flatnonzero(~checks.in_range(values, low, high, strict)):
        labels = range(len(values)) if value.labels is None else [*value.labels, "default"]
        checks.number(f"{name}[{labels[wrong]!r}]", values[wrong], low, high, strict=strict)


def in_domains(model: Parametrised) -> Bool[Array, ""]:
    """Whether every parameter is finite and in its range."""
    valid: Any = np.True_
    for name, value in parameters(model).items():
        if isinstance(value, Duration):
            valid &= value._is_valid()
            continue
        for leaf in jax.tree.leaves(value):
            valid &= checks.numpy_for(leaf).all(checks.in_range(leaf, *domain(model, name)))
    return valid


P = TypeVar("P", bound=Parametrised)


def with_array_leaves(model: P) -> P:
    """The model with float arrays for numbers, so that new values need no new compilation."""
    names = parameters(model)

    def convert(path: tuple, leaf: Any) -> Any:
        named = len(path) == 1 and path[0].name in names
        if not (named or isinstance(leaf, float)):
            return leaf
        value = checks.floats("a parameter", leaf)
        return jax.device_put(value) if value.ndim else value  # rates may use JAX's own methods

    return jax.tree_util.tree_map_with_path(convert, model)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.dtype.kind == "f" or (value.dtype.kind in "iu" and value.ndim == 0)
    return isinstance(value, numbers.Real | Composite) and not isinstance(value, bool)
