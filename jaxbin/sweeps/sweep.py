"""Any analysis over a grid."""

import contextlib
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxbin.core import checks
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.status import SolverError
from jaxbin.models._parameters import Parametrised
from jaxbin.sweeps.dataset import as_dataset, attributes_of
from jaxbin.sweeps.identity import Identity
from jaxbin.sweeps.job import Job, as_job
from jaxbin.sweeps.outcomes import Outcomes, merge
from jaxbin.sweeps.store import Store
from jaxbin.sweeps.workers import check_executor, run_here, run_on_executor


def sweep(
    analysis: Callable[..., Any],
    model: Parametrised,
    network: Any,
    *,
    over: Mapping[str, Any],
    path: str | os.PathLike | None = None,
    force_resume: bool = False,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """`analysis(model, network, **options)` at every combination of the values in `over`.

    Args:
        analysis: one of jaxbin's, or your own function that returns a result, a dict, a number or
            an array. If it has a `throw` keyword and can be traced, it is batched with `vmap` on
            all devices. Otherwise it runs point by point.
        over: the values of each parameter of the model, keyword of the analysis, or "network".
            Values are a list, or a dict of label: value.
        path: a netCDF file. Work is saved as it goes, and the same call resumes from it. A file
            from another call is refused, and one that may be stale is used with a warning.
        force_resume: use the results at `path` whatever has changed, but for the grid or the seed.
            Only a change that is certain then gives a warning.
        executor: a `concurrent.futures.Executor` or a Dask client, to do the work.
        progress: whether to show a bar; by default, if someone is watching.
        **options: passed on. From `seed`, each point gets a seed of its own.

    Returns:
        A dataset with a dimension for each key of `over`. A point that failed holds NaN, and its
        `status` and `message` say why.
    """
    job = as_job(analysis, model, network, over, options)
    check_executor(executor)
    if progress is not None:
        checks.flag("progress", progress)
    if checks.flag("force_resume", force_resume) and path is None:
        raise ValueError("force_resume needs path=, the file to resume from.")
    identity = Identity(job)
    attributes = attributes_of(job, identity.parts)
    store = None if path is None else Store(path, identity, attributes, force_resume)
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
