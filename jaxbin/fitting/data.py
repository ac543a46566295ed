"""Every kind of `data` that `fit` takes, in one form."""

import json
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from jaxbin.core import checks
from jaxbin.core.result import Result, ResultByState
from jaxbin.fitting import by_group
from jaxbin.fitting.observations import Observations, shares, standard_errors
from jaxbin.fitting.sources import REPEATS, opened, report_failures
from jaxbin.fitting.tables import TableOptions, observations_in
from jaxbin.models._multistate import MultiStateModel, scheme_of
from jaxbin.models._parameters import Parametrised, scalar_parameters
from jaxbin.networks.groups import Groups

T = TypeVar("T", np.ndarray, xr.DataArray)


class Data(NamedTuple):
    """A row of `values` for each run, at the times `ts` or, if stationary, at the `settings`.

    For densities by group, `picks` has the time or the setting of each column, and its group.
    """

    values: np.ndarray
    error: np.ndarray | None
    ts: np.ndarray | None
    settings: dict[str, np.ndarray]
    size: int | None = None
    picks: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def mean(self) -> np.ndarray:
        return self.values.mean(axis=0)


def as_data(
    data: Any,
    model: Parametrised,
    quantity: str,
    size: Any,
    groups: Groups | None = None,
    options: TableOptions = TableOptions(),  # noqa: B008
) -> Data:
    """The measurements of `quantity` in a user's `data`: by these `groups`, if it has them."""
    data, size = opened(data), None if size is None else checks.integer("size", size, 1)
    if isinstance(data, str | os.PathLike | pd.DataFrame):
        data = observations_in(data, quantity, scalar_parameters(model), options, size, groups)
    elif given := [name for name, value in options._asdict().items() if value is not None]:
        raise ValueError(f"{given[0]}= applies only where data is a table: a file or a DataFrame.")
    found = _read_by_group(data, model, quantity, groups) if groups else None
    found = found or _read(data, model, quantity)
    shares(quantity, found.values, _limits(model, quantity))
    if size is None:
        return found
    if found.ts is None:
        raise ValueError("size sets the scatter of a trajectory, but data is stationary. Omit it.")
    if found.size not in (None, size):
        raise ValueError(f"size is {size:,}, but data comes from {found.size:,} nodes. Omit it.")
    return found._replace(size=size)


def _read(data: Any, model: Parametrised, quantity: str) -> Data:
    if isinstance(data, Observations):
        if data.density is None:
            raise ValueError("Observations by group need Groups as the network, and no quantity.")
        return _series(data)
    if isinstance(data, Result) and getattr(data, "ts", None) is not None:
        checks.choice("quantity of data", quantity, data.quantities())
        values, ts = np.atleast_2d(_measured(data, model, quantity)), np.asarray(data.ts)  # type: ignore[attr-defined]
        return Data(values, None, ts, {}, getattr(data, "size", None))
    if isinstance(data, xr.Dataset):
        return _from_sweep(data, model, quantity)
    if isinstance(data, pd.DataFrame):
        return _from_table(data, model, quantity)
    raise TypeError(
        "data must be a result of simulate, Observations(ts, density), a sweep of measure, or a "
        f"table as a path or a DataFrame, not {type(data).__name__}."
    )


def _read_by_group(data: Any, model: Any, quantity: str, groups: Groups) -> Data | None:
    ts, settings = getattr(data, "ts", None), {}
    if isinstance(data, Observations) and data.by_group is not None:
        points = by_group.from_observations(data, groups)
    elif (
        isinstance(data, ResultByState) and data._groups == groups and _observes_alike(data, model)
    ):
        if ts is None:
            return None
        points = by_group.from_result(data)
    elif isinstance(data, xr.Dataset) and by_group.is_on(data, groups):
        own = _weighted(_weights(model, "density"), lambda s: _variable(data, f"shares_{s}"))
        if own is not None and "density" in data and (abs(own - data["density"]) > 1e-9).any():
            # The sweep observed something else than this model does, so its by_group is of no use.
            return None
        whole = _from_sweep(data, model, "by_group")
        ts, settings = None, whole.settings
        points = by_group.from_arrays(
            whole.values, whole.error, by_group.positions(data["group"].values, groups)
        )
    elif isinstance(data, pd.DataFrame) and "group" in data:
        along = [name for name in ("ts", *scalar_parameters(model)) if name in data]
        settings, points = by_group.from_table(data, quantity, along, groups)
        ts = checks.times(settings.pop("ts")) if "ts" in settings else None
    else:
        return None
    size = getattr(data, "size", None) if isinstance(data, Result) else None
    ts = None if ts is None else np.asarray(ts)
    return Data(points.values, points.error, ts, settings, size, (points.rows, points.groups))


def _weights(model: Parametrised, quantity: str) -> dict[str, float]:
    """The named states that the fit follows, which need not be those that the data did."""
    if quantity != "density" or not isinstance(model, MultiStateModel):
        return {}
    return _by_name(model.states, scheme_of(model).observed)


def _by_name(states: Sequence[str], observed: int | tuple[float, ...]) -> dict[str, float]:
    if isinstance(observed, int):
        return {states[observed]: 1.0}
    return {state: weight for state, weight in zip(states, observed, strict=True) if weight}


def _limits(model: Parametrised, quantity: str) -> tuple[float, float]:
    weights = [0.0, 1.0, *_weights(model, quantity).values()]
    return min(weights), max(weights)


def _weighted(weights: dict[str, float], share_of: Callable[[str], T | None]) -> T | None:
    """The weighted sum of some shares, unless one of them is missing."""
    terms = [w * share for state, w in weights.items() if (share := share_of(state)) is not None]
    return sum(terms[1:], terms[0]) if terms and len(terms) == len(weights) else None


def _observes_alike(result: ResultByState, model: Any) -> bool:
    """Whether the result's density is the model's: by the names of states, if it has those."""
    if (weights := _weights(model, "density")) and set(weights) <= set(result._states):
        return _by_name(result._states, result._observed) == weights
    return result._observed == scheme_of(model).observed


def _variable(sweep: xr.Dataset, name: str) -> xr.DataArray | None:
    """A sweep's result of this name. It is stored under another if netCDF cannot hold this one."""
    for stored, values in sweep.data_vars.items():
        if values.attrs.get("original_name", json.dumps(stored)) == json.dumps(name):
            return values
    return None


def _measured(result: Any, model: Parametrised, quantity: str) -> Any:
    own = _weighted(_weights(model, quantity), getattr(result, "shares", {}).get)
    return getattr(result, quantity) if own is None else own


def _as_observed(sweep: xr.Dataset, weights: dict[str, float]) -> xr.Dataset:
    """The sweep with the density that these weights give, if it has the shares for that."""
    density = _weighted(weights, lambda state: _variable(sweep, f"shares_{state}"))
    if density is None or not (abs(density - sweep["density"]) > 1e-9).any():
        return sweep
    # The errors of the shares are correlated, and their sum bounds that of the density.
    sizes = {state: abs(weight) for state, weight in weights.items()}
    error = _weighted(sizes, lambda state: _variable(sweep, f"shares_error_{state}"))
    return sweep.assign({"density": density} | ({} if error is None else {"density_error": error}))


def _series(observations: Observations) -> Data:
    density: Any = observations.density
    return Data(np.atleast_2d(density), observations.error, observations.ts, {})


def _from_sweep(sweep: xr.Dataset, model: Parametrised, quantity: str) -> Data:
    checks.choice("quantity of data", quantity, map(str, sweep.data_vars))
    sweep = _as_observed(sweep, _weights(model, quantity))
    measured, scalars = sweep[quantity], scalar_parameters(model)
    if "ts" in measured.dims:
        raise ValueError(
            "data is a sweep of time series, and fit takes sweeps of stationary values. For one "
            f"of its points pass Observations(point.ts, point.{quantity})."
        )
    rows = measured.isel(group=0, drop=True) if quantity == "by_group" else measured
    for name, length in rows.sizes.items():
        if length > 1 and name not in (*scalars, *REPEATS):
            raise ValueError(
                f"data varies along {name!r}, which is not a parameter of {type(model).__name__}. "
                f"Pick one value with data.sel({name}=...)."
            )

    def column(name: str) -> np.ndarray:
        values = sweep[name].broadcast_like(rows).transpose(*rows.dims, ...).values
        return values.reshape(rows.size, *values.shape[rows.ndim :])

    usable = np.isfinite(column(quantity)).reshape(rows.size, -1).all(1)
    usable &= column("status") == 0 if "status" in sweep else True
    report_failures(usable)
    settings = {name: column(name)[usable] for name in scalars if name in measured.coords}
    error = column(f"{quantity}_error")[usable] if f"{quantity}_error" in sweep else None
    return _stationary(model, quantity, column(quantity)[usable], error, settings)


def _from_table(table: pd.DataFrame, model: Parametrised, quantity: str) -> Data:
    scalars = scalar_parameters(model)
    values = table[quantity].to_numpy()
    error = table[f"{quantity}_error"].to_numpy() if f"{quantity}_error" in table else None
    settings = {name: table[name].to_numpy() for name in scalars if name in table}
    if "ts" not in table:
        return _stationary(model, quantity, values, error, settings)
    if "run" not in table or table["run"].nunique() == 1:
        return _series(Observations(table["ts"].to_numpy(), values, error))
    counts = pd.crosstab(table["run"], table["ts"])
    if (counts.to_numpy() != 1).any():
        raise ValueError("Every run in the table must have one row for each of the same times.")
    runs = table.pivot(index="run", columns="ts", values=quantity)
    return _series(Observations(runs.columns.to_numpy(), runs.to_numpy(), error))


def _stationary(
    model: Parametrised, quantity: str, values: np.ndarray, error: Any, settings: dict[str, Any]
) -> Data:
    if not settings:
        raise ValueError(
            f"data must be measured along a parameter of {type(model).__name__}: "
            f"{', '.join(scalar_parameters(model)) or 'it has none'}."
        )
    settings = {name: checks.floats(name, column) for name, column in settings.items()}
    for row in zip(*settings.values(), strict=True):
        model.replace(**dict(zip(settings, row, strict=True)))
    error = (
        None if error is None else standard_errors(error.ravel(), values.size).reshape(values.shape)
    )
    return Data(values[None], error, None, settings)
