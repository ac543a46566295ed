"""A sweep on disk: a folder of finished parts while it runs, and one netCDF file at the end.

Every file appears by rename, once its bytes are on the disk. So a file that exists is whole.
"""

import contextlib
import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxbin.core.notices import warn
from jaxbin.sweeps.outcomes import Outcomes

_RECORD = "sweep.json"
_PARTS, _UNFINISHED = "points-*.npz", "*.unfinished"


class Store:
    """The files of the sweep whose dataset has these `attributes`."""

    def __init__(self, path: Any, attributes: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be the name of a file, not {path!r:.80}.")
        self._path = Path(path).expanduser().resolve()
        if self._path.is_dir():
            raise ValueError(f"path must name a file, but {self._path} is a folder.")
        self._folder = self._path.with_name(self._path.name + ".parts")
        self._record = {name: attributes[name] for name in ("format_version", "identity")}

    def finished(self) -> xr.Dataset | None:
        """The dataset, if this sweep has already ended."""
        if not self._path.exists():
            return None
        try:
            dataset = xr.load_dataset(self._path, engine="netcdf4")
        except (OSError, ValueError) as error:
            raise self._refusal(self._path, "cannot be read as a sweep") from error
        self._require_same(self._path, dataset.attrs)
        # The run that wrote the file may have been killed before it could tidy up.
        with contextlib.suppress(OSError, ValueError):
            self._require_own_folder()
            self._remove_folder()
        return dataset

    def resume(self) -> list[Outcomes]:
        """Claim the folder, and read what earlier runs saved in it."""
        self._require_own_folder()
        self._folder.mkdir(parents=True, exist_ok=True)
        if not (self._folder / _RECORD).exists():
            self._write(self._folder / _RECORD, json.dumps(self._record).encode())
        return [part for file in sorted(self._folder.glob(_PARTS)) if (part := _read_part(file))]

    def save(self, part: Outcomes) -> None:
        """Keep finished points."""
        content = io.BytesIO()
        names = np.array(list(part.values), str)
        np.savez(content, part.points, part.status, part.errors, names, *part.values.values())
        self._write(self._folder / _PARTS.replace("*", uuid.uuid4().hex), content.getbuffer())

    def finish(self, dataset: xr.Dataset) -> None:
        """Replace the parts by the dataset."""
        # Built in memory, because HDF5 does not survive a full disk.
        self._write(self._path, dataset.to_netcdf(engine="netcdf4"))
        self._remove_folder()

    def release(self) -> None:
        """Give up the folder if nothing was saved, so that a corrected call may use the path."""
        with contextlib.suppress(OSError):
            if not any(self._folder.glob(_PARTS)):
                self._remove_folder()

    def _write(self, target: Path, content: Any) -> None:
        unfinished = self._folder / _UNFINISHED.replace("*", uuid.uuid4().hex)
        try:
            with unfinished.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(unfinished, target)
        except OSError as error:
            with contextlib.suppress(OSError):
                unfinished.unlink()
            error.add_note(f"What {self._folder} holds is safe. The same call resumes from it.")
            raise
        _sync_folder(target.parent)

    def _require_own_folder(self) -> None:
        if not self._folder.exists():
            return
        if self._folder.is_dir() and all(f.match(_UNFINISHED) for f in self._folder.iterdir()):
            return
        try:
            found = dict(json.loads((self._folder / _RECORD).read_bytes()))
        except (OSError, TypeError, ValueError) as error:
            raise self._refusal(self._folder, "cannot be read as a sweep") from error
        self._require_same(self._folder, found)

    def _require_same(self, place: Path, found: dict[Any, Any]) -> None:
        try:
            version = int(found["format_version"])
        except (KeyError, TypeError, ValueError):
            raise self._refusal(place, "is not a sweep of jaxbin's") from None
        if version != self._record["format_version"]:
            raise self._refusal(place, f"has format version {version}, which needs a newer jaxbin")
        try:
            theirs = dict(json.loads(found["identity"]))
        except (KeyError, TypeError, ValueError):
            raise self._refusal(place, "is not a sweep of jaxbin's") from None
        ours = json.loads(self._record["identity"])
        if differences := [name for name in ours if ours[name] != theirs.get(name)]:
            listed = " and ".join(differences)
            raise self._refusal(place, f"is from a different sweep: it differs in {listed}")

    def _refusal(self, place: Path, reason: str) -> ValueError:
        return ValueError(f"{place} {reason}. It is untouched. Choose another path, or delete it.")

    def _remove_folder(self) -> None:
        # The record goes last: parts without it could not be told from another sweep's.
        for pattern in (_PARTS, _UNFINISHED, _RECORD):
            for file in self._folder.glob(pattern):
                file.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._folder.rmdir()


def _read_part(file: Path) -> Outcomes | None:
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            points, status, errors, names, *values = arrays.values()
    except (EOFError, ValueError, zipfile.BadZipFile):
        warn(f"{file} is damaged, so its points are computed again.")
        return None
    return Outcomes(points, status, errors, dict(zip(names.tolist(), values, strict=True)))


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, on the systems that allow it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
