"""What both kinds of fit need to know of sweeps and tables."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxbin.core.notices import warn

ERROR_SPELLINGS = ("error", "err", "standard_error", "stderr", "se", "sem", "sigma", "uncertainty")
# Along these a sweep repeats a measurement of the same stationary value.
REPEATS = ("size", "seed", "runs", "effort")

_NETCDF_MARKS = (b"\x89HDF", b"CDF\x01", b"CDF\x02")


def opened(data: Any) -> Any:
    """The dataset, if `data` is the path of a sweep's file, and otherwise `data` itself."""
    if not (isinstance(data, str | os.PathLike) and Path(data).is_file()):
        return data
    with open(data, "rb") as file:
        is_netcdf = file.read(4) in _NETCDF_MARKS
    return xr.load_dataset(data) if is_netcdf else data


def report_failures(usable: np.ndarray) -> None:
    """Warn of the points that will be left out, or refuse if that is all of them."""
    if not usable.any():
        raise ValueError("Every point of data failed. See its status and message.")
    if failed := np.count_nonzero(~usable):
        warn(f"{failed} of data's {usable.size} points failed, and are left out.")
