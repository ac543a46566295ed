"""A sweep as an `xarray.Dataset`, with the record of what made it."""

import json
from typing import Any

import numpy as np
import xarray as xr

import jaxbin
from jaxbin.core.status import Status
from jaxbin.models._per_group import PerGroup
from jaxbin.models._schedule import Schedule
from jaxbin.networks.groups import groups_of
from jaxbin.sweeps.grid import as_labels
from jaxbin.sweeps.job import Job
from jaxbin.sweeps.outcomes import Outcomes
from jaxbin.sweeps.text import describe, function_name, storable

FORMAT_VERSION = 2

_LONGEST_LIST = 10_000
_BY_GROUP = ("by_group", "by_group_error")  # whose last axis follows the groups


def attributes_of(job: Job, identity: dict[str, str]) -> dict[str, Any]:
    """The dataset's attributes: words for people, and an `identity` that decides on resuming."""
    seed = {} if job.whole_seed is None else {"seed": np.uint64(job.whole_seed)}
    return {
        "format_version": FORMAT_VERSION,
        "jaxbin_version": jaxbin.__version__,
        "analysis": storable(function_name(job.analysis)),
        "model": describe(job.model),
        "parameters": _json(job.fixed_fields),
        "network": describe(job.network),
        "options": _json(job.recorded_options),
        **seed,
        "identity": json.dumps(identity),
    }


def as_dataset(job: Job, outcomes: Outcomes, attributes: dict[str, Any]) -> xr.Dataset:
    """The outcomes of all points, on the grid."""
    grid, values = job.grid, dict(outcomes.values)
    coordinates: dict[str, Any] = {axis.name: axis.labels for axis in grid.axes}
    if job.seeds is not None:
        coordinates["point_seed"] = (grid.names, job.seeds.reshape(grid.shape))
    ts = _times(job, outcomes)
    if ts is not None and _same_wherever_given(values.get("ts", ts[None]), ts):
        coordinates["ts"] = ts
        values.pop("ts", None)
    # On other networks a user's own result may bear such a name, and mean anything.
    known = _group_labels(job)
    by_group = [name for name in values if any(known) and name.endswith(_BY_GROUP)]
    if by_group and len(known) == 1 and "group" not in grid.names:
        coordinates["group"] = as_labels(list(*known))
    taken = {*coordinates, "ts", "run", "status", "message"}
    variables = {}
    for name, array in values.items():
        label = f"{name}_result" if name in taken else name
        grouped = name in by_group and array.ndim > 1
        inner = _dimensions(label, array.shape[1 : array.ndim - grouped], ts) + ["group"] * grouped
        variables[label] = ([*grid.names, *inner], array.reshape(grid.shape + array.shape[1:]))
    codes = {
        "flag_values": np.array(list(Status), np.int32),
        "flag_meanings": " ".join(code.name for code in Status),
    }
    dataset = xr.Dataset(coords=coordinates, attrs=attributes)
    dataset["status"] = (grid.names, outcomes.status.reshape(grid.shape), codes)
    dataset["message"] = (grid.names, messages(outcomes).reshape(grid.shape))
    for name, (dimensions, array) in variables.items():
        dataset[name] = (_fitting(dataset, name, dimensions, array.shape), array)
    return dataset[[*variables, "status", "message"]]


def messages(outcomes: Outcomes) -> np.ndarray:
    """Why each point failed, and "" for those that did not."""
    known = {int(code): code.message for code in Status} | {0: ""}
    texts = [
        str(error) or known.get(code, f"The analysis gave status {code}.")
        for code, error in zip(outcomes.status.tolist(), outcomes.errors, strict=True)
    ]
    return np.array(texts, object)


def _json(values: dict[str, Any]) -> str:
    return json.dumps({name: _plain(value) for name, value in values.items()})


def _plain(value: Any) -> Any:
    """Numbers, text and short lists as they are, and a description of anything else."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST:
        return [_plain(item) for item in value]
    if isinstance(value, Schedule):
        return {"times": _plain(value.times), "values": _plain(value.values)}
    if isinstance(value, PerGroup) and value.labels is None:
        return _plain(value.values)
    if isinstance(value, PerGroup) and value.default is None and value.shape[0] <= _LONGEST_LIST:
        return dict(zip(map(str, value.labels or ()), value.values.tolist(), strict=True))
    numeric = getattr(getattr(value, "dtype", None), "kind", "O") in "biuf"
    if numeric and hasattr(value, "tolist") and value.size <= _LONGEST_LIST:
        return value.tolist()
    return describe(value)


def _times(job: Job, outcomes: Outcomes) -> np.ndarray | None:
    """The result's own `ts`, or else the option of that name."""
    rows = outcomes.values.get("ts", np.asarray([job.options.get("ts")]))
    if rows.ndim != 2 or rows.dtype.kind not in "iuf":
        return None
    return rows[np.isfinite(rows).sum(axis=1).argmax()].astype(float)


def _same_wherever_given(rows: np.ndarray, ts: np.ndarray) -> bool:
    return bool(np.all((rows == ts).all(axis=1) | np.isnan(rows).all(axis=1)))


def _group_labels(job: Job) -> set[tuple[Any, ...]]:
    """The distinct lists of labels among the sweep's networks. One without groups has none."""
    swept = [value for axis in job.grid.axes if axis.name == "network" for value in axis.values]
    return {groups._labels if groups else () for groups in map(groups_of, swept or [job.network])}


def _dimensions(name: str, shape: tuple[int, ...], ts: np.ndarray | None) -> list[str]:
    """As in a `Result`, the last axis is time and the one before it counts runs."""
    dimensions = [f"{name}_axis_{i}" for i in range(len(shape))]
    if ts is not None and shape[-1:] == ts.shape:
        dimensions[-1] = "ts"
        if len(shape) == 2 and name != "autocovariance":
            dimensions[0] = "run"
    return dimensions


def _fitting(
    dataset: xr.Dataset, name: str, dimensions: list[str], shape: tuple[int, ...]
) -> list[str]:
    """The dimensions, but for `run` where that already means something else."""
    return [
        f"{name}_axis_0" if clash else dimension
        for i, (dimension, size) in enumerate(zip(dimensions, shape, strict=True))
        for clash in [dimension in dimensions[:i] or dataset.sizes.get(dimension, size) != size]
    ]
