"""A sweep as an `xarray.Dataset`, with the record of what made it."""

import json
from typing import Any

import numpy as np
import xarray as xr

import jaxbin
from jaxbin.core.status import Status
from jaxbin.models._duration import Duration
from jaxbin.models._multistate import MultiStateModel
from jaxbin.models._per_group import PerGroup
from jaxbin.models._schedule import Schedule
from jaxbin.networks.groups import groups_of
from jaxbin.sweeps.grid import as_labels
from jaxbin.sweeps.job import Job
from jaxbin.sweeps.names import legal_names
from jaxbin.sweeps.outcomes import Outcomes
from jaxbin.sweeps.text import describe, function_name, storable

FORMAT_VERSION = 2
EVIDENCE_GROUP = "jaxbin_evidence"

_LONGEST_LIST = 10_000
BY_GROUP = ("by_group", "by_group_error")  # whose last axis follows the groups


def attributes_of(job: Job, identity: dict[str, str], exact: dict[str, str]) -> dict[str, Any]:
    """The dataset's attributes: words for people, and digests that decide on resuming."""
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
        "exact_identity": json.dumps(exact),
    }


def as_dataset(job: Job, outcomes: Outcomes, attributes: dict[str, Any]) -> xr.Dataset:
    """The outcomes of all points, on the grid."""
    grid, values = job.grid, dict(outcomes.values)
    axis_names = legal_names(grid.names)
    axes = [axis_names[name] for name in grid.names]
    coordinates: dict[str, Any] = {axis_names[axis.name]: axis.labels for axis in grid.axes}
    if job.seeds is not None:
        coordinates["point_seed"] = (axes, job.seeds.reshape(grid.shape))
    ts = _times(job, outcomes)
    if ts is not None and _same_wherever_given(values.get("ts", ts[None]), ts):
        coordinates["ts"] = ts
        values.pop("ts", None)
    along = _own_axes(job, values)
    coordinates |= {axis: np.asarray(job.options[axis], float) for axis in along.values()}
    values = {name: array for name, array in values.items() if name not in along.values()}
    # On other networks a user's own result may bear such a name, and mean anything.
    known = _group_labels(job)
    by_group = [name for name in values if any(known) and _is_by_group(job, name)]
    if by_group and len(known) == 1 and "group" not in grid.names:
        coordinates["group"] = as_labels(list(*known), positions=False)
    reserved = [*coordinates, "ts", "run", "status", "message", EVIDENCE_GROUP]
    reserved += ["group"] * bool(by_group)
    reserved += [d for name, a in values.items() for d in _dimensions(name, a.shape[1:], ts)]
    names, variables = legal_names(values, reserved), {}
    for name, array in values.items():
        label, grouped = names[name], name in by_group and array.ndim > 1
        inner = _dimensions(label, array.shape[1 : array.ndim - grouped], ts) + ["group"] * grouped
        inner = [along[name]] if name in along else inner
        notes = {} if label in (name, f"{name}_result") else {"original_name": json.dumps(name)}
        variables[label] = ([*axes, *inner], array.reshape(grid.shape + array.shape[1:]), notes)
    codes = {
        "flag_values": np.array(list(Status), np.int32),
        "flag_meanings": " ".join(code.name for code in Status),
    }
    dataset = xr.Dataset(coords=coordinates, attrs=attributes)
    dataset["status"] = (axes, outcomes.status.reshape(grid.shape), codes)
    dataset["message"] = (axes, messages(outcomes).reshape(grid.shape))
    for name, (dimensions, array, notes) in variables.items():
        dataset[name] = (_fitting(dataset, name, dimensions, array.shape), array, notes)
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
    if isinstance(value, Duration):
        return {"law": value.law} | {name: _plain(x) for name, x in value._numbers().items()}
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


def _own_axes(job: Job, values: dict[str, np.ndarray]) -> dict[str, str]:
    """For the correlations of `fluctuations`, the option whose values they follow."""
    return {
        name: axis
        for name, axis in {"autocorrelation": "lags", "spectrum": "frequencies"}.items()
        if name in values and axis in values and axis in job.options
        if values[name].shape == values[axis].shape == (job.grid.size, np.size(job.options[axis]))
    }


def _same_wherever_given(rows: np.ndarray, ts: np.ndarray) -> bool:
    return bool(np.all((rows == ts).all(axis=1) | np.isnan(rows).all(axis=1)))


def _is_by_group(job: Job, name: str) -> bool:
    """Whether a result's name says that it follows the groups. A state's name says nothing."""
    states = job.model.states if isinstance(job.model, MultiStateModel) else ()
    is_share = any(name in (f"shares_{state}", f"shares_error_{state}") for state in states)
    is_flow = any(name == f"flows_{old}_to_{new}" for old in states for new in states)
    return name.endswith(BY_GROUP) and not is_share and not is_flow


def _group_labels(job: Job) -> set[tuple[Any, ...]]:
    """The distinct lists of labels among the sweep's networks. One without groups has none."""
    swept = [value for axis in job.grid.axes if axis.name == "network" for value in axis.values]
    return {groups._labels if groups else () for groups in map(groups_of, swept or [job.network])}


def _dimensions(name: str, shape: tuple[int, ...], ts: np.ndarray | None) -> list[str]:
    """As in a `Result`, the last axis is time and the one before it counts runs."""
    if name == "end_time" and ts is not None and len(shape) == 1:
        return ["run"]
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
