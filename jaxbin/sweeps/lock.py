"""One sweep at a time on a path. The system holds the lock, and so frees it when a process dies."""

import contextlib
import errno
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

# The system's lock belongs to a whole process, so threads are told apart here.
_held: set[Path] = set()
_guard = threading.Lock()


@contextlib.contextmanager
def locked(file: Path) -> Iterator[bool]:
    """Hold `file` as a lock, and remove it afterwards. It gives False if another holds it.

    Where the file cannot be made or locked, only the threads of this process are kept out.
    """
    with contextlib.ExitStack() as stack:
        yield _claim_among_threads(file, stack) and _claim_among_processes(file, stack)


def _claim_among_threads(file: Path, stack: contextlib.ExitStack) -> bool:
    with _guard:
        if file in _held:
            return False
        stack.callback(_held.discard, file)
        _held.add(file)
    return True


def _claim_among_processes(file: Path, stack: contextlib.ExitStack) -> bool:
    while True:
        try:
            descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return True
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                return False
            break  # this file system has no locks
        if not _was_removed(file, descriptor):
            break
        os.close(descriptor)
    stack.callback(_release, file, descriptor)
    return True


def _was_removed(file: Path, descriptor: int) -> bool:
    """Whether the last holder removed the file between our opening and our locking it."""
    try:
        return not os.path.samestat(file.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return True


def _remove(file: Path) -> None:
    with contextlib.suppress(OSError):
        file.unlink()


if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _release(file: Path, descriptor: int) -> None:
        os.close(descriptor)
        _remove(file)  # which fails if another process has opened it since

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        # Unlike flock's, this lock does not pass to a forked child, which may outlive the sweep.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(file: Path, descriptor: int) -> None:
        _remove(file)
        os.close(descriptor)
