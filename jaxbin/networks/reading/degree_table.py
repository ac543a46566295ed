"""A degree distribution, from a table with a row for each degree."""

import pandas as pd

from jaxbin.core.limits import MAX_DEGREE
from jaxbin.core.types import FilePath
from jaxbin.io.table import Rule, read_table
from jaxbin.networks.degrees import Degrees

_DEGREE_COLUMNS = {
    "degree": ("k", "degrees", "deg"),
    "count": (
        *("counts", "n", "n_k", "nodes", "number", "number_of_nodes", "frequency", "freq"),
        *("probability", "probabilities", "prob", "p", "p_k", "fraction", "share", "weight"),
    ),
}
_DEGREE_RULES: dict[str, Rule] = {
    "degree": (
        lambda k: (k % 1 == 0) & (k >= 0) & (k <= MAX_DEGREE),
        f"a whole number from 0 to {MAX_DEGREE:,}",
    ),
    "count": (lambda count: count >= 0, "at least 0"),
}


def read_degrees(path: FilePath | pd.DataFrame, *, sheet: str | None = None) -> Degrees:
    r"""Read a degree distribution from a table with a row for each degree.

    Args:
        path: A text file, an Excel workbook or a pandas DataFrame. Its columns are `degree` (or
            `k`) and `count` (or `probability`, `frequency`, `p_k`). Without a header they must be
            in that order.
        sheet: The name of the sheet, in a workbook that has several.

    Returns:
        The `Degrees`.

    Example:
        >>> import jaxbin as jb
        >>> with open("degrees.csv", "w") as file:
        ...     file.writelines(["degree,count\n", "2,750\n", "10,250\n"])
        >>> print(jb.read_degrees("degrees.csv").mean)
        4.0
    """
    table = read_table(
        path, _DEGREE_COLUMNS, unnamed=list(_DEGREE_COLUMNS), rules=_DEGREE_RULES, sheet=sheet
    )
    try:
        return Degrees(table["degree"].to_numpy(), table["count"].to_numpy())
    except ValueError as error:
        origin = "The table" if isinstance(path, pd.DataFrame) else path
        raise ValueError(f"{origin}: {error}") from None
