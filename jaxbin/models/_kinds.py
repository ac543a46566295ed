"""Finding the states that the rates read only in a sum, which are one kind of neighbour.

Values cannot show it: `a * q["A"] + b * q["B"]` tells A from B even while a = b, since a gradient
or a search may part them. So the rates are traced, and each sum of counts is followed to its use.
"""

import contextlib
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Float

from jaxbin.models._base import Model
from jaxbin.models._multistate import MultiStateModel, rates_at
from jaxbin.models._per_group import in_group
from jaxbin.models._rates import is_built_in
from jaxbin.models._scheme import Scheme
from jaxbin.models._timetable import in_period

Sum = Float[np.ndarray, " states"]


def with_summed_kinds(scheme: Scheme, model: Model) -> Scheme:
    """The scheme in which states are one kind if moving a neighbour among them changes no rate."""
    if scheme.kind_count < 3 or not isinstance(model, MultiStateModel) or is_built_in(model):
        return scheme
    try:
        program = _traced(in_group(in_period(model), 0))
    except Exception:
        return scheme  # rates in NumPy cannot be traced, and so each count stays apart
    sums = np.reshape(_sums_used(program, len(scheme.states)), (-1, len(scheme.states)))
    labels = [tuple(column) for column in sums.T.tolist()]
    kinds = tuple(map(list(dict.fromkeys(labels)).index, labels))
    if not 2 <= max(kinds) + 1 < scheme.kind_count:
        return scheme
    summed = {g for s, g in enumerate(kinds) if scheme.is_counted(s) and kinds.count(g) > 1}
    return scheme._replace(kinds=kinds, summed=tuple(sorted(summed)))


def _traced(model: MultiStateModel) -> Jaxpr:
    """The rates as a program, whose first inputs are the counts."""
    parameters, rest = eqx.partition(model, eqx.is_inexact_array_like)

    def rates(counts: list[Any], k: Any, parameters: Any) -> Any:
        return rates_at(eqx.combine(parameters, rest), k, counts.__getitem__)

    one = np.ones(1)
    return jax.make_jaxpr(rates)([one] * len(model.states), one, parameters).jaxpr


def _sums_used(program: Jaxpr, states: int) -> list[Sum]:
    """The factors of the counts, wherever a sum of them is returned or more than scaled.

    Any value that is no such sum stands in as a random number, the same for the same operation on
    the same values. Two factors are then equal only if they are so for all parameters.
    """
    random = np.random.default_rng(0)
    values: dict[Any, Any] = dict(zip(program.invars, np.eye(states), strict=False))
    results: dict[Hashable, float] = {}
    used: list[Sum] = []

    def value(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return float(atom.val) if np.ndim(atom.val) == 0 else random.uniform(1, 2)
        return values.setdefault(atom, random.uniform(1, 2))

    for equation in program.eqns:
        name, inputs = equation.primitive.name, list(map(value, equation.invars))
        if (combined := _linear(name, inputs)) is not None:
            values[equation.outvars[0]] = combined
            continue
        used += filter(np.ndim, inputs)
        operands = tuple(tuple(np.ravel(each)) for each in inputs)
        for place, output in enumerate(equation.outvars):
            with contextlib.suppress(TypeError):  # not every operation's settings can be hashed
                key = (name, tuple(equation.params.items()), operands, place)
                values[output] = results.setdefault(key, random.uniform(1, 2))
    return used + list(filter(np.ndim, map(value, program.outvars)))


def _linear(operation: str, inputs: list[Any]) -> Sum | None:
    """The result, if it is again a sum of counts. What is added to one does not matter."""
    are_sums = [bool(np.ndim(each)) for each in inputs]
    match operation, are_sums:
        case "add" | "sub", _ if any(are_sums):
            first, second = (each if np.ndim(each) else 0.0 for each in inputs)
            return first + second if operation == "add" else first - second  # type: ignore[return-value]
        case "neg", [True]:
            return -inputs[0]
        case "mul", [True, False] | [False, True] if np.isfinite(np.hstack(inputs)).all():
            return inputs[0] * inputs[1]
        case "div", [True, False] if 0 < abs(inputs[1]) < np.inf:
            return inputs[0] / inputs[1]
    return None
