"""Files that only their user can read or write, in a folder of bounded size.

Nothing here raises for a fault of the disk: whatever is kept can be made again.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
import time
from pathlib import Path

import platformdirs

MOST_BYTES = 2**30

_ENTRY, _UNFINISHED = ".program", ".program-unfinished"
_ABANDONED_AFTER = 3600  # seconds


def folder() -> Path | None:
    """The folder in use, if any."""
    chosen = os.environ.get("JAXBIN_CACHE", "")
    if chosen == "0":
        return None
    return (
        Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxbin") / "compiled"
    )


def read(name: str) -> bytes | None:
    """What was written under this name, if it is whole and nobody else can have written it."""
    if (place := folder()) is None:
        return None
    path = place / (name + _ENTRY)
    try:
        with path.open("rb") as file:
            if not _is_ours(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the longest unused entries are the first to go
    return content if checksum == _checksum(name, content) else None


def write(name: str, content: bytes) -> None:
    """Keep the content, in place of any other. An entry appears whole or not at all."""
    if (place := folder()) is None or len(content) > MOST_BYTES:
        return
    with contextlib.suppress(OSError):
        place.mkdir(0o700, parents=True, exist_ok=True)
        descriptor, unfinished = tempfile.mkstemp(_UNFINISHED, dir=place)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(unfinished, place / (name + _ENTRY))
        finally:
            Path(unfinished).unlink(missing_ok=True)
        _trim(place)


def _is_ours(status: os.stat_result) -> bool:
    """An entry is code, which will be run."""
    if not hasattr(os, "geteuid"):  # on Windows a user's folders are private already
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _trim(place: Path) -> None:
    """Other processes may be doing the same, and the folder may hold other files of the user's."""
    entries = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):
            if path.suffix == _ENTRY:
                entries.append(((status := path.stat()).st_mtime, status.st_size, path))
            elif (
                path.suffix == _UNFINISHED and time.time() - path.stat().st_mtime > _ABANDONED_AFTER
            ):
                path.unlink()
    room = MOST_BYTES
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            path.unlink(missing_ok=True)
