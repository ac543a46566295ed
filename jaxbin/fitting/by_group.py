"""Data that have the densities by group. Each is one point, and the points go group by group."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from jaxbin.core.notices import first_few
from jaxbin.fitting.observations import Observations, shares, standard_errors
from jaxbin.networks.groups import Groups


class Points(NamedTuple):
    """A row of `values` for each run, and the time or setting and the group of each column."""

    values: np.ndarray
    error: np.ndarray | None
    rows: Int[np.ndarray, " points"]
    groups: Int[np.ndarray, " points"]


def from_arrays(values: np.ndarray, error: Any, groups: np.ndarray) -> Points:
    """The points in values shaped (runs, rows, groups), and in errors shaped like one run."""
    values = values.reshape(-1, *values.shape[-2:])
    group, row = np.indices(values.shape[:0:-1]).reshape(2, -1)
    error = None if error is None else standard_errors(error[row, group], row.size)
    return Points(values[:, row, group], error, row, groups[group])


def from_result(result: Any) -> Points:
    """A simulation has a row for each batch of its runs. Other results have their mean alone."""
    mean, batches = np.asarray(result.by_group), getattr(result, "_by_batch", None)
    values = mean if batches is None else batches - batches.mean(0) + mean
    return from_arrays(values, None, np.arange(mean.shape[-1]))


def from_observations(observations: Observations, network: Groups) -> Points:
    """Observations by label may leave groups out."""
    values, labels = observations.by_group, observations._labels
    if labels is None and values.shape[-1] != len(network._labels):
        raise ValueError(
            f"by_group has {values.shape[-1]:,} groups on its last axis, but the network has "
            f"{len(network._labels):,}: {first_few(network._labels)}."
        )
    groups = np.array([network.index(label) for label in labels or network._labels])
    return from_arrays(values, observations.error, groups)


def from_table(table: pd.DataFrame, column: str, along: list[str], network: Groups) -> Any:
    """The distinct values of the columns `along`, and the points, from a row for each point."""
    table = table.assign(group=positions(table["group"], network), run=table.get("run", 0))
    keys = ["group", *along]
    if table.duplicated(["run", *keys]).any():
        raise ValueError(f"The table has several rows for the same {' and '.join(keys)}.")
    runs = table.pivot(index=keys, columns="run", values=column).sort_index()
    if runs.isna().any(axis=None):
        raise ValueError("Every run in the table must have rows for the same groups and times.")
    error = None
    if f"{column}_error" in table:
        if runs.shape[1] > 1:
            raise ValueError("With several runs the errors come from their scatter: omit error.")
        error = table.set_index(keys)[f"{column}_error"][runs.index].to_numpy()
        error = standard_errors(error, len(runs))
    index = runs.index.to_frame()
    settings, rows = np.unique(index[along].to_numpy(), axis=0, return_inverse=True)
    points = Points(
        shares(column, runs.to_numpy().T), error, rows.ravel(), index["group"].to_numpy()
    )
    return dict(zip(along, settings.T, strict=True)), points


def is_on(sweep: xr.Dataset, network: Groups) -> bool:
    """Whether a sweep has densities by the groups of this network."""
    if "by_group" not in sweep or "group" not in sweep.coords or not sweep["group"].ndim:
        return False
    try:
        positions(sweep["group"].values, network)
    except ValueError:
        return False
    return True


def positions(written: Iterable[Hashable], network: Groups) -> Int[np.ndarray, " cells"]:
    """The groups that cells name. Those of a file may be text where the labels are not."""
    cells = written.tolist() if hasattr(written, "tolist") else written
    return np.array(list(map(position_finder(network), cells)))


def position_finder(network: Groups) -> Callable[[Hashable], int]:
    """`positions` for one cell at a time."""
    by_text = {str(label): label for label in network._labels}

    @functools.cache
    def position(cell: Hashable) -> int:
        if cell in network._positions:
            return network.index(cell)
        text = str(cell)
        return network.index(by_text[text] if text in by_text else _as_number(text, cell))

    return position


def _as_number(text: str, otherwise: Hashable) -> Hashable:
    """The number that a text spells. A whole one keeps all its digits, which a float would not."""
    try:
        number = Decimal(text)
        is_whole = math.isfinite(number) and number == number.to_integral()
        return int(number) if is_whole else float(number)
    except (ArithmeticError, ValueError):
        return otherwise
