"""Stationary measurements over a parameter and several sizes, from a sweep or a user's table."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxbin.core import checks, magnetism
from jaxbin.core.notices import warn
from jaxbin.fitting.sources import ERROR_SPELLINGS, REPEATS, opened, report_failures
from jaxbin.io.table import read_table

_SIZE = ("n", "nodes", "system_size")
_SPELLINGS = {
    "density": ("rho", "prevalence"),
    "susceptibility": (),
    "magnetization": ("magnetisation",),
    "magnetic_susceptibility": (),
    "binder": ("binder_cumulant", "cumulant", "u4"),
}


def scaling_quantities(kind: str) -> tuple[str, ...]:
    """The quantities that have a scaling function, the order parameter first."""
    if kind == "pitchfork":
        return ("magnetization", "magnetic_susceptibility", "binder", "susceptibility")
    return ("density", "susceptibility")


def measurements(
    data: Any, parameter: str, kind: str, quantities: str | Iterable[str] | None = None
) -> pd.DataFrame:
    """A row for each good run: `parameter`, `size`, and the quantities with any errors of theirs.

    Without `quantities`, it takes those of the kind that `data` has. The table's attribute "signed"
    says that the density is itself the order parameter of a pitchfork, and so lies about 0.
    """
    if not isinstance(parameter, str) or parameter == "size":
        raise TypeError(f"parameter must be the name of what was varied, not {parameter!r:.80}.")
    named = _named(quantities, kind)
    wanted = named or scaling_quantities(kind)
    required = {parameter: (), "size": _SIZE} | {name: _SPELLINGS[name] for name in named}
    optional = {name: _SPELLINGS[name] for name in wanted} | {
        "status": (),
        "error": ERROR_SPELLINGS,
    }
    optional |= {f"{name}_error": _error_spellings(name) for name in wanted}
    source = _source(data, parameter)
    signed = kind == "pitchfork" and isinstance(source, pd.DataFrame) and _is_signed(source, named)
    table = _succeeded(read_table(source, required, optional))
    found = [name for name in wanted if name in table]
    if not found:
        raise ValueError(
            f"data has none of the quantities that scale at a {kind} point: {', '.join(wanted)}. "
            f"Its columns are {list(table)!r:.300}."
        )
    if "error" in table and not any(f"{name}_error" in table for name in found):
        if len(found) > 1:
            raise ValueError(f"data has one error for {found}. Name it, as in {found[0]}_error.")
        table[f"{found[0]}_error"] = table["error"]
    columns = [name + end for name in found for end in ("", "_error") if name + end in table]
    table = table[[parameter, "size", *columns]].reset_index(drop=True)
    table.attrs["signed"] = signed
    return _checked(table)


def _is_signed(table: pd.DataFrame, named: tuple[str, ...]) -> bool:
    has_states = any(str(name).startswith("shares_") for name in table)
    if has_states and "magnetization" not in table and named != ("susceptibility",):
        if named:
            raise ValueError(f"data has no {named[0]}. {magnetism.ADVICE}")
        warn(f"data has only the susceptibility to fit. {magnetism.ADVICE}")
    columns = ["density", "susceptibility", "magnetization", "magnetic_susceptibility", "size"]
    if not has_states or not set(columns) <= set(table):
        return bool(table.attrs.get("signed"))
    # Only then do the density and the order parameter have the same mean square.
    density, variance, order, order_variance, size = table[columns].to_numpy(float).T
    return bool(np.allclose(density**2 + variance / size, order**2 + order_variance / size))


def _named(quantities: Any, kind: str) -> tuple[str, ...]:
    if quantities is None:
        return ()
    many = isinstance(quantities, Iterable) and not isinstance(quantities, str)
    names = list(quantities) if many else [quantities]
    if not names:
        raise ValueError("quantities is empty. Leave it out to use all that data has.")
    allowed = scaling_quantities(kind)
    return tuple(dict.fromkeys(checks.choice(f"{kind} quantity", name, allowed) for name in names))


def _error_spellings(name: str) -> tuple[str, ...]:
    return tuple(f"{stem}_{end}" for stem in (name, *_SPELLINGS[name]) for end in ERROR_SPELLINGS)


def _source(data: Any, parameter: str) -> Any:
    """What `read_table` should read. Failed points go first, since it refuses their NaN."""
    data = opened(data)
    if isinstance(data, str | os.PathLike):
        return data
    if isinstance(data, xr.Dataset):
        data = _flattened(data, parameter)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            "data must be a sweep of measure, or a table as a DataFrame or a path, "
            f"not {type(data).__name__}."
        )
    if "equilibrated" in data and (count := (data["equilibrated"] == 0).sum()):
        warn(f"{count} of data's {len(data)} points had not equilibrated, and may be biased.")
    return _succeeded(data)


def _flattened(sweep: xr.Dataset, parameter: str) -> pd.DataFrame:
    checks.choice("parameter of data", parameter, map(str, sweep.coords or sweep.variables))
    axes = {*sweep[parameter].dims, *REPEATS}
    for name, length in sweep.sizes.items():
        if "size" in sweep.dims and length > 1 and name not in axes:
            raise ValueError(
                f"data also varies along {name!r}. Pick one value with data.sel({name}=...)."
            )
    return sweep.to_dataframe().reset_index()


def _succeeded(table: pd.DataFrame) -> pd.DataFrame:
    if "status" not in table or not pd.api.types.is_numeric_dtype(table["status"]):
        return table
    usable = (table["status"] == 0).to_numpy()
    report_failures(usable)
    return table[usable]


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    parameter = table.columns[0]
    for name in table.columns.drop([parameter, "binder"], errors="ignore"):
        high = 1 if name in ("density", "magnetization") and not table.attrs["signed"] else np.inf
        wrong = table[~checks.in_range(table[name], 0, high, strict=True)]
        if len(wrong):
            row = wrong.iloc[0]
            raise ValueError(
                f"data's {name} must be {checks.describe_range(0, high, strict=True)}, but it is "
                f"{row[name]:g} at {parameter} = {row[parameter]:g}, size {row['size']:g}."
            )
    return table
