"""Any analysis over a grid."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxbin.core import checks
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.status import SolverError
from jaxbin.core.types import FilePath
from jaxbin.models._parameters import Parametrised
from jaxbin.networks.degrees import Network
from jaxbin.sweeps.dataset import as_dataset, attributes_of
from jaxbin.sweeps.identity import Identity
from jaxbin.sweeps.job import Job, as_job
from jaxbin.sweeps.outcomes import Outcomes, merge
from jaxbin.sweeps.store import Store, open_store
from jaxbin.sweeps.workers import check_executor, run_here, run_on_executor

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    analysis: Callable[..., object],
    model: Parametrised,
    network: Network | None,
    *,
    over: Mapping[str, object],
    path: FilePath | None = None,
    force_resume: bool = False,
    executor: Executor | Client | None = None,
    progress: bool | None = None,
    **options: object,
) -> xr.Dataset:
    """Run an analysis at every point of a grid, and gather the results.

    It calls `analysis(model, network, **options)` for every combination of the values in `over`. A
    point that fails does not stop the others.

    Args:
        analysis: One of jaxbin's, such as `steady_state` or `measure`. Or your own function of a
            model and a network, which returns a result, a dict, a number or an array. If it has a
            `throw` keyword and JAX can trace it, it is batched with `vmap` on all devices.
            Otherwise it runs point by point.
        model: The model. Its parameters keep their values unless `over` names them.
        network: The network, or None if `over` has the key "network".
        over: What to vary. Each key is a parameter of the model, a keyword of the analysis, or
            "network". Each has a list of values, or a dict from labels to values.
        path: A netCDF file to save to. Work is saved as it goes, and the same call resumes from it.
            A file from another call is refused, and one that may be stale is used with a warning.
            A path on which another sweep is running is refused too.
        force_resume: Whether to use the results at `path` even though the call has changed. The
            grid and the seed must still be the same.
        executor: A `concurrent.futures.Executor` or a Dask client that does the work. By default it
            is done in this process.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.
        **options: Further keywords for the analysis. From a `seed`, each point gets a seed of its
            own.

    Returns:
        An `xarray.Dataset` with a dimension for each key of `over`. A point that failed holds NaN,
        and its `status` and `message` say why.

    Example:
        >>> import jaxbin as jb
        >>> sis, net = jb.models.SIS(0.7), jb.Degrees.regular(4)
        >>> over = {"infection": [0.5, 1, 2]}
        >>> data = jb.sweep(jb.steady_state, sis, net, over=over, initial=0.5, closure="mf")
        >>> print(data.density.values.round(3))
        [0.5   0.75  0.875]
    """
    job = as_job(analysis, model, network, over, options)
    check_executor(executor)
    if progress is not None:
        checks.flag("progress", progress)
    if checks.flag("force_resume", force_resume) and path is None:
        raise ValueError("force_resume needs path=, the file to resume from.")
    identity = Identity(job)
    attributes = attributes_of(job, identity.parts, identity.exact)
    saving: contextlib.AbstractContextManager[Store | None] = contextlib.nullcontext()
    if path is not None:
        saving = open_store(path, identity, attributes, force_resume)
    with saving as store:
        dataset = store.finished() if store else None
        if dataset is None:
            dataset = as_dataset(job, _outcomes(job, store, executor, progress), attributes)
            if store:
                store.finish(dataset)
    _warn_of_failures(job, dataset)
    return dataset


def _outcomes(job: Job, store: Store | None, executor: Any, progress: bool | None) -> Outcomes:
    def keep(part: Outcomes) -> None:
        parts.append(part)
        # An exception may be an accident of this run, so a resumed one tries again.
        if store and not part.all_raised:
            store.add(part, job.points_per_part)
        bar.update(part.points.size)

    saved: contextlib.AbstractContextManager[list[Outcomes]]
    saved = store.resumed() if store else contextlib.nullcontext([])
    with saved as parts, progress_bar(job.grid.size, "sweep", progress) as bar:
        pending = np.ones(job.grid.size, bool)
        for part in parts:
            pending[part.points] = False
        bar.update(np.count_nonzero(~pending))
        if executor is None:
            run_here(job, pending, keep)
        else:
            run_on_executor(job, pending, keep, executor)
        outcomes = merge(parts)
        if not outcomes.values and any(part.all_raised for part in parts):
            _raise_again(job, next(part for part in parts if part.all_raised))
    return outcomes


def _raise_again(job: Job, part: Outcomes) -> None:
    """When no point works, the fault is the call's: give the user its exception and traceback."""
    point = int(part.points[0])
    try:
        job.call(job.values(point))
    except Exception as error:
        error.add_note(f"Every point of the sweep failed. This is {job.grid.describe(point)}.")
        raise
    raise SolverError(f"Every point of the sweep failed, though not here: {part.errors[0]}")


def _warn_of_failures(job: Job, dataset: xr.Dataset) -> None:
    failed = np.flatnonzero(dataset["status"].values)
    if failed.size:
        reason = dataset["message"].values.flat[failed[0]]
        warn(
            f"{failed.size:,} of {job.grid.size:,} points failed: see the dataset's status and "
            f"message. At {job.grid.describe(failed[0])}: {reason}"
        )
