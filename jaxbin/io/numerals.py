"""Numbers as people write them: with a decimal point or comma, and marks between thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable

_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?",
        re.I,
    )
    for mark, other in (".,", ",.")
}


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark of a table, which settles cells such as 1,500. None if it is in doubt."""
    shown: set[str] = set()
    has_commas = False
    for cell in cells:
        if "," in shown and "." not in cell and cell.count(",") < 2:
            continue  # It could show nothing else.
        if "," in cell or ("." in cell and "." not in shown):
            readings = _readings(cell)
            has_commas |= "," in cell
            if len(readings) == 1:
                shown.update(readings)
    if not shown:
        # Semicolons come from the spreadsheets that write a thousand as 1.000.
        return None if has_commas or delimiter == ";" else "."
    return shown.pop() if len(shown) == 1 else None


def to_number(cell: str, mark: str | None) -> float:
    """The finite number in a cell. A ValueError holds the end of a sentence about the cell."""
    readings = _readings(cell)
    values = [readings[mark]] if mark in readings else sorted(set(readings.values()))
    if len(values) > 1:
        raise ValueError(f"which may be {values[0]:.15g} or {values[1]:.15g}: write one of those")
    if not values or not math.isfinite(values[0]):
        raise ValueError("which is not a finite number")
    return values[0]


def is_number(cell: str) -> bool:
    """Whether a cell is a number under some decimal mark."""
    return bool(_readings(cell))


def _readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that makes sense of it."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(cell)
    }
