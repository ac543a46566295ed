"""A sweep on disk: a folder of finished parts while it runs, and one netCDF file at the end.

Every file appears by rename, once its bytes are on the disk. So a file that exists is whole.
"""

import contextlib
import functools
import io
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from jaxbin.core.notices import warn
from jaxbin.core.types import FilePath
from jaxbin.sweeps.dataset import EVIDENCE_GROUP, FORMAT_VERSION
from jaxbin.sweeps.identity import Identity
from jaxbin.sweeps.lock import locked
from jaxbin.sweeps.outcomes import Outcomes, merge

_RECORD = "sweep.json"
_FOLDER, _LOCK = ".parts", ".parts.lock"
_SPARE_BYTES = 2**16
_FORCE = "force_resume=True (--force-resume)"
_PARTS, _UNFINISHED = "points-*.npz", "*.unfinished"


@contextlib.contextmanager
def open_store(
    path: FilePath, identity: Identity, attributes: dict[str, Any], force: bool
) -> Iterator["Store"]:
    """The files at `path`, which no other sweep may write to meanwhile."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {path!r:.80}.")
    file = Path(path).expanduser().resolve()
    if file.is_dir():
        raise ValueError(f"path must name a file, but {file} is a folder.")
    lock = file.with_name(file.name + _LOCK)
    if file.exists() and not (lock.exists() or file.with_name(file.name + _FOLDER).exists()):
        # There is nothing to write or to tidy, and any number of processes may read.
        yield Store(file, identity, attributes, force)
        return
    file.parent.mkdir(parents=True, exist_ok=True)
    with locked(lock) as is_ours:
        if not (is_ours or file.exists()):
            raise ValueError(
                f"{file} is in use: another sweep is running on it, and holds its lock. Choose "
                "another path, or wait until that sweep has ended and call again."
            )
        yield Store(file, identity, attributes, force)


class Store:
    """The files of one sweep. Opening it refuses those of another sweep, unless `force`.

    A record is a dataset's attributes and the `evidence` of `Identity`. A folder holds it as JSON.
    A file holds the evidence in a group, so that the dataset is that of a sweep without a path.
    """

    def __init__(
        self, path: Path, identity: Identity, attributes: dict[str, Any], force: bool
    ) -> None:
        self._path, self._folder = path, path.with_name(path.name + _FOLDER)
        self._identity, self._attributes = identity, attributes
        self._unwritten: list[Outcomes] = []
        place = self._path if self._path.exists() else self._folder
        self._saved = _read_record(place)
        old = self._saved["evidence"] if self._saved else {}
        self._evidence = new = identity.evidence(old)
        if self._saved:
            self._check(place, self._saved, force)
            # Old and new results will be mixed, so only what holds for both can be vouched for.
            self._evidence = {
                name: new[name] if new[name] == old.get(name) else None for name in new
            }

    def finished(self) -> xr.Dataset | None:
        """The dataset, if this sweep has already ended."""
        if not self._path.exists():
            return None
        dataset = xr.load_dataset(self._path, engine="netcdf4")
        # The run that wrote the file may have been killed before it could tidy up.
        with contextlib.suppress(OSError, ValueError):
            left = _read_record(self._folder)
            if not left or left["identity"] == dataset.attrs["identity"]:
                self._remove_folder()
        return dataset

    @contextlib.contextmanager
    def resumed(self) -> Iterator[list[Outcomes]]:
        """Use the folder while the sweep runs, and read what earlier runs saved in it."""
        self._folder.mkdir(parents=True, exist_ok=True)
        self._write_record()
        try:
            yield [part for file in sorted(self._folder.glob(_PARTS)) if (part := _read_part(file))]
        except BaseException:
            with contextlib.suppress(OSError):
                self._write_points()
            with contextlib.suppress(OSError):
                if any(self._folder.glob(_PARTS)):
                    self._forget_logs()
                    self._write_record()
                else:
                    self._remove_folder()  # so that a corrected call may use the path
            raise
        self._write_points()
        self._forget_logs()

    def add(self, part: Outcomes, fewest: int) -> None:
        """Keep finished points. They are written once there are `fewest`, or at any ending."""
        self._unwritten.append(part)
        if sum(part.points.size for part in self._unwritten) >= fewest:
            self._write_points()

    def _write_points(self) -> None:
        if not self._unwritten:
            return
        part = merge(self._unwritten)
        content = io.BytesIO()
        names = np.array(list(part.values), str)
        if names.tolist() != list(part.values):  # NumPy drops a NUL at the end of a text
            names = np.array(json.dumps(list(part.values)))
        np.savez(content, part.points, part.status, part.errors, names, *part.values.values())
        self._write(self._folder / _PARTS.replace("*", uuid.uuid4().hex), content.getbuffer())
        self._unwritten.clear()

    def finish(self, dataset: xr.Dataset) -> None:
        """Replace the parts by the dataset."""
        evidence = xr.Dataset(attrs={"digests": json.dumps(self._evidence)})
        tree = xr.DataTree.from_dict({"/": dataset, EVIDENCE_GROUP: evidence})
        # HDF5 does not survive a full disk, so an image from memory first proves there is room.
        # That image cannot stay: netCDF can never add to a file that it made in memory.
        rewrite = functools.partial(tree.to_netcdf, engine="netcdf4")
        self._write(self._path, rewrite(), rewrite)
        self._remove_folder()

    def _check(self, place: Path, saved: dict[str, Any], force: bool) -> None:
        now = self._attributes | {"evidence": self._evidence}
        differences = self._identity.differences(saved, now)
        if not differences and saved["identity"] != now["identity"]:
            differences = self._identity.reordered(saved, _result_shapes(place))
        reason = f"is from a different sweep: it differs in {' and '.join(differences)}"
        if {"grid", "seed"} & set(differences):
            raise _refusal(place, reason)
        if differences and not force:
            raise _refusal(place, reason, f" To use its results all the same, pass {_FORCE}.")
        if differences:
            warn(f"{place} {reason}. Its results are used all the same, as you asked.")
        elif not force and (reasons := self._identity.reasons_to_be_stale(saved, now)):
            warn(
                f"The results in {place} are reused, but may be stale: {', and '.join(reasons)}. "
                f"If anything has changed, delete it. If not, {_FORCE} silences this warning."
            )

    def _forget_logs(self) -> None:
        """A variable that changed while the sweep ran is a log, a cache or a random generator."""
        for name, digest in self._identity.variables(self._evidence).items():
            if self._evidence.setdefault(name, digest) != digest:
                self._evidence[name] = None

    def _write_record(self) -> None:
        names = ("format_version", "identity", "exact_identity")
        record = {name: self._attributes[name] for name in names}
        record["evidence"] = dict(self._evidence)
        if record != self._saved:
            self._write(self._folder / _RECORD, json.dumps(record).encode())
            self._saved = record

    def _write(self, target: Path, content: Any, rewrite: Callable | None = None) -> None:
        unfinished = self._folder / _UNFINISHED.replace("*", uuid.uuid4().hex)
        try:
            with unfinished.open("xb") as file:
                file.write(content)
                file.write(bytes(_SPARE_BYTES if rewrite else 0))
                file.flush()
                os.fsync(file.fileno())
            if rewrite:
                rewrite(unfinished)
                with unfinished.open("r+b") as written:
                    os.fsync(written.fileno())
            os.replace(unfinished, target)
        except OSError as error:
            with contextlib.suppress(OSError):
                unfinished.unlink()
            error.add_note(f"What {self._folder} holds is safe. The same call resumes from it.")
            raise
        _sync_folder(target.parent)

    def _remove_folder(self) -> None:
        # The record goes last: parts without it could not be told from another sweep's.
        for pattern in (_PARTS, _UNFINISHED, _RECORD):
            for file in self._folder.glob(pattern):
                file.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._folder.rmdir()


def _read_record(place: Path) -> dict[str, Any] | None:
    """The record in a sweep's file or folder, or None if nothing is there."""
    if not place.exists() or (
        place.is_dir() and all(f.match(_UNFINISHED) for f in place.iterdir())
    ):
        return None
    try:
        if place.is_dir():
            record = dict(json.loads((place / _RECORD).read_bytes()))
        else:
            with netCDF4.Dataset(place) as file:
                digests = file[EVIDENCE_GROUP].digests if EVIDENCE_GROUP in file.groups else "{}"
                record = file.__dict__ | {"evidence": json.loads(digests)}
                if "exact_identity" not in record:
                    record["labels"] = json.dumps(_axis_labels(file), default=str)
    except (AttributeError, OSError, TypeError, ValueError) as error:
        raise _refusal(place, "cannot be read as a sweep") from error
    try:
        if (version := int(record["format_version"])) <= FORMAT_VERSION:
            dict(json.loads(record["identity"]).items())
            dict(json.loads(record.get("exact_identity", "{}")).items())
            return record | {"evidence": dict(record.get("evidence", {}))}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise _refusal(place, "is not a sweep of jaxbin's") from None
    raise _refusal(place, f"has format version {version}, which needs a newer jaxbin")


def _axis_labels(file: netCDF4.Dataset) -> list[list[object]]:
    """The labels of each axis of the grid."""
    file.set_auto_mask(False)
    axes = file["status"].dimensions if "status" in file.variables else ()
    return [file[axis][:].tolist() for axis in axes if axis in file.variables]


def _result_shapes(place: Path) -> dict[str, tuple[int, ...]]:
    """The lengths that each saved result has at one point, along any of its axes."""
    if not place.is_dir():
        with xr.open_dataset(place, engine="netcdf4") as data:
            axes = data["status"].ndim
            return {str(name): array.shape[axes:] for name, array in data.data_vars.items()}
    shapes: dict[str, tuple[int, ...]] = {}
    for part in filter(None, map(_read_part, place.glob(_PARTS))):
        for name, array in part.values.items():
            shapes[name] = tuple({*shapes.get(name, ()), *array.shape[1:]})
    return shapes


def _refusal(place: Path, reason: str, more: str = "") -> ValueError:
    return ValueError(
        f"{place} {reason}. It is untouched. Choose another path, or delete it.{more}"
    )


def _read_part(file: Path) -> Outcomes | None:
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            points, status, errors, names, *values = arrays.values()
    except (EOFError, ValueError, zipfile.BadZipFile):
        warn(f"{file} is damaged, so its points are computed again.")
        return None
    names = names.tolist() if names.ndim else json.loads(names.item())
    return Outcomes(points, status, errors, dict(zip(names, values, strict=True)))


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, on the systems that allow it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
