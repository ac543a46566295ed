"""Labels of nodes, groups and axes. Unlike a measured number, a label counts with every digit."""

import numbers
import re
from collections.abc import Set

import numpy as np

# Machines round np.exp and np.logspace differently in the last digits.
MANTISSA_BITS = 40
_DIGITS = 12
_NUMBER = re.compile(r"-?\d{1,300}(\.\d+)?(e[-+]?\d+)?")

Number = int | float


def rounded(values: np.ndarray) -> np.ndarray:
    """Measured numbers, to the digits in which they are compared."""
    mantissa, exponent = np.frexp(values.astype(np.float64))
    return np.ldexp(np.round(mantissa * 2.0**MANTISSA_BITS), exponent - MANTISSA_BITS) + 0.0


def as_number(label: object) -> Number | None:
    """The label's value, if it is a number. Equal labels give the same, as 1 and 1.0 do."""
    if isinstance(label, numbers.Integral):
        return int(label)
    if isinstance(label, float | np.floating):
        return int(label) if float(label).is_integer() else float(label)
    return None


def is_long(label: Number) -> bool:
    """Whether the label has more digits than a measured number keeps."""
    return abs(label) >= 2**MANTISSA_BITS or float(f"{label:.{_DIGITS}g}") != label


def numbers_in(text: str) -> set[Number]:
    """The numbers that a text spells out."""
    found = _NUMBER.finditer(text)
    return {float(match[0]) if any(match.groups()) else int(match[0]) for match in found}


def round_alike(first: Set[Number], second: Set[Number]) -> bool:
    """Whether rounding would confuse any of the first numbers with any of the second."""
    ours, theirs = (rounded(np.array(list(each), float)) for each in (first, second))
    return bool(np.isin(ours, theirs).any())
