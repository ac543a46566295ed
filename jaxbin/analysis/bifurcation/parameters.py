"""What a search may vary: a parameter of the model, or a share of the start."""

import itertools
import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis.start import Initial, Origin, as_origin
from jaxbin.closures.problem import Problem
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.models._base import Model
from jaxbin.models._parameters import scalar_parameter
from jaxbin.models._scheme import Scheme

Values = Float[Array | np.ndarray, " free"]

_VALUES_ACROSS = 9


class Free(NamedTuple):
    """The `names` of what varies, each within its row of `box`.

    The start is `start`, which has the first state in place of the shares that vary, plus the
    values times `shifts`. That is None if no share varies.
    """

    names: tuple[str, ...]
    box: Float[Array | np.ndarray, "free 2"]
    start: Origin
    shifts: Float[np.ndarray, "free states"] | None

    def model_at(self, model: Model, values: Values) -> Model:
        """The model with these values of its own parameters."""
        for index, name in enumerate(self.names):
            if self.shifts is None or not self.shifts[index].any():
                model = eqx.tree_at(operator.attrgetter(name), model, values[index])
        return model

    def models_across(self, model: Model) -> Iterator[Model]:
        """The model at the corners of the box, and on a coarse grid between them."""
        for shares in itertools.product(np.linspace(0, 1, _VALUES_ACROSS), repeat=len(self.names)):
            part = np.array(shares)
            yield self.model_at(model, (1 - part) * self.box[:, 0] + part * self.box[:, 1])


def as_free(
    problem: Problem, brackets: Sequence[tuple[str, object]], initial: Initial | None
) -> Free:
    """Check the names and the brackets of what varies, and the start."""
    scheme, names = problem.scheme, tuple(name for name, _ in brackets)
    states = [_share_named(scheme, name) for name in names]
    for name, state in zip(names, states, strict=True):
        if state is None:
            scalar_parameter(problem.model, name)
    rows = [_as_bracket(bracket) for _, bracket in brackets]
    unit = np.eye(len(scheme.states), dtype=checks.float_dtype())
    if not any(states):
        start = Origin(unit[0]) if initial is None else _exactly(initial, problem)
        return Free(names, checks.numpy_for(rows).stack(rows), start, None)
    if isinstance(initial, State):
        raise ValueError("A share of the start varies, so initial must be shares, not a state.")
    # As for a parameter of the model, the value that the user gave is not used.
    varied = [scheme.states[state] for state in states if state]
    given = initial if isinstance(initial, Mapping) else {scheme.states[scheme.seed]: initial}
    rest = {} if initial is None else {s: x for s, x in given.items() if s not in varied}
    if scheme.states[0] in rest:
        raise ValueError(
            f"The first state, {scheme.states[0]!r}, takes the rest as a share varies. Leave it "
            "out of initial."
        )
    start, least = _exactly(rest, problem), checks.by_precision(1e-9, 1e-4)  # type: ignore[arg-type]
    room = start.seeds[0].min()  # type: ignore[index]
    most = sum(row[1] for row, state in zip(rows, states, strict=True) if state)
    for index in np.flatnonzero([bool(state) for state in states]):
        message = (
            f"The bracket of {names[index]} must be shares that the rest of the start has room for."
        )
        row = checks.require(rows[index], (rows[index][0] >= 0) & (most <= room + least), message)
        rows[index] = checks.numpy_for(row, room).clip(
            row, least, room - least
        )  # no state is empty
    shifts = np.array([unit[state or 0] - unit[0] for state in states])
    return Free(names, checks.numpy_for(rows).stack(rows), start, shifts)


def _exactly(initial: Initial, problem: Problem) -> Origin:
    """A start to which no tiny seeds are added, for the sake of derivatives or otherwise."""
    return as_origin(initial, problem)._replace(varied=np.False_)


def _share_named(scheme: Scheme, name: object) -> int | None:
    """The state in a name such as "initial[Z]", if the name is one."""
    if not isinstance(name, str) or not (found := re.fullmatch(r"initial\[(.*)\]", name, re.S)):
        return None
    if not scheme.is_named or len(scheme.plain.states) == 2:
        raise ValueError(
            f"{name} can be the parameter only with three or more named states. With two, the "
            "start picks a steady state and changes none: use steady_state or cascade."
        )
    text = found[1] if found[1] in scheme.states else found[1].strip("'\"")
    if not (state := scheme.position(text, "state in the parameter")):
        raise ValueError(f"The first state takes the rest of the start, so {name} cannot vary.")
    return state


def _as_bracket(given: object) -> Float[Array | np.ndarray, " 2"]:
    bracket = checks.floats("bracket", given)
    if bracket.shape != (2,):
        raise ValueError(f"bracket must be two numbers, (low, high), not shape {bracket.shape}.")
    holds = checks.in_range(bracket, -np.inf, np.inf).all() & (bracket[0] < bracket[1])
    return checks.require(bracket, holds, "bracket must be finite, with low < high.")
