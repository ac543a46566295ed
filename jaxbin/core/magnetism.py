"""The moments of a signed order parameter, which not every model has."""

import math

from jaxbin.core.notices import warn

ADVICE = (
    "With three or more states, magnetization, magnetic_susceptibility and binder need a signed "
    'order parameter. Give the model weights of both signs, such as observed={"+": 1, "-": -1}.'
)


def moment(name: str, description: str) -> property:
    """A result's quantity that its field `_name` holds, or that is NaN with a warning."""

    def read(result: object) -> object:
        if (value := getattr(result, f"_{name}")) is None:
            warn(f"{name} means nothing for this model, and is NaN. {ADVICE}")
            return math.nan
        return value

    return property(read, doc=description)
