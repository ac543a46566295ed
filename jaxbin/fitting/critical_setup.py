"""A scaling law for a table of measurements: its first guess, and its constants in users' units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbin.analysis.scaling.normal_form import Universal
from jaxbin.fitting import critical_free, critical_law
from jaxbin.fitting.critical_estimate import (
    ScalingLaw,
)
from jaxbin.fitting.critical_law import (
    Ansatz,
    Constants,
    Quantities,
    Scalar,
    middle,
)
from jaxbin.fitting.search import Vector


class Setup(NamedTuple):
    """A law, where its constants `start`, and which are `free`. `convert` is to users' units."""

    law: ScalingLaw
    start: Vector
    free: list[str]
    convert: Callable[[np.ndarray], dict[str, Scalar]]


def mean_field_law(
    table: pd.DataFrame,
    form: Universal,
    names: tuple[str, ...],
    observed: Quantities,
    exponents: bool,
) -> Setup:
    """The law of the normal form, with free `exponents` or with its own."""
    free, (values, sizes) = _free(form.kind, names, exponents), table.iloc[:, :2].to_numpy(float).T
    _require_enough(table, len(names), len(free))
    start, size = (
        critical_law.first_guess(form, names, values, sizes, observed),
        float(middle(sizes)),
    )
    scale = 2.0 if table.attrs["signed"] else 1.0

    def convert(vector: np.ndarray) -> dict[str, Scalar]:
        c = Constants(*vector)
        return {
            "value": start.value + c.shift / start.slope,
            "parameter": start.slope * np.exp(c.log_slope) * size**-c.window,
            "density": scale * np.exp(c.log_width) * size ** (1 - c.upsilon),
            **_exponents(c.window, c.upsilon),
        }

    law = Ansatz(form, names, start.slope * (values - start.value), sizes)
    return Setup(law, np.array(start.constants, float), free, convert)


def free_law(
    table: pd.DataFrame,
    names: tuple[str, ...],
    observed: Quantities,
    errors: Quantities | None,
    dimension: float | None,
) -> Setup:
    """The law that assumes no universality class."""
    _require_enough(table, len(names), 3 + 4 * len(names))
    values, sizes = table.iloc[:, :2].to_numpy(float).T
    centre, unit = (values.max() + values.min()) / 2, np.ptp(values) / 2
    control = (values - centre) / unit
    law, start = critical_free.first_guess(names, control, sizes, dimension, observed, errors)

    def convert(vector: np.ndarray) -> dict[str, Scalar]:
        found = _exponents(vector[1], vector[2])
        found["nu"] /= dimension or 1
        ratios = {f"{name}_over_nu": found[name] / found["nu"] for name in ("beta", "gamma")}
        return {"value": centre + unit * vector[0], **found, **ratios}

    # The Binder cumulant is blind to the scale of the order parameter.
    free = [name for name in law.fields if name != "upsilon" or names != ("binder",)]
    return Setup(law, start, free, convert)


def _exponents(window: Scalar, upsilon: Scalar) -> dict[str, Scalar]:
    return {
        "beta": (1 - upsilon) / window,
        "nu": 1 / window,
        "gamma": (2 * upsilon - 1) / window,
        "window": window,
        "upsilon": upsilon,
    }


def _free(kind: str, names: tuple[str, ...], exponents: bool) -> list[str]:
    fixed = [] if exponents else ["window", "upsilon"]
    fixed += ["offset"] if kind == "pitchfork" else []
    # The Binder cumulant is blind to the scale of the density.
    fixed += ["log_width", "upsilon", "tilt"] if names == ("binder",) else []
    return [name for name in Constants._fields if name not in fixed]


def _require_enough(table: pd.DataFrame, quantities: int, unknowns: int) -> None:
    for name, least in zip(table.columns, (3, 2), strict=False):
        if (count := table[name].nunique()) < least:
            raise ValueError(f"data needs at least {least} values of {name}, and has {count}.")
    if len(table) * quantities <= unknowns:
        raise ValueError(
            f"The fit and its error need more than {unknowns} numbers, and data has "
            f"{len(table) * quantities}. Measure more points, or more quantities."
        )
