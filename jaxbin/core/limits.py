"""Sizes past which a request is refused, before it takes memory. docs/limits.md lists them."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from jaxbin.core.naming import default_device

MAX_DEGREE = 10_000_000
MAX_NODES = 200_000_000
MAX_STATES = 64
MAX_COMPARTMENTS = 50_000_000

MAX_FILE_NODES = 20_000_000
MAX_FILE_BYTES = 2 * 2**30
MAX_NESTING = 100
MAX_PACKING = 3
# Networks compress about 3 to 50 times. Small files are exempt: a matrix of zeros packs far better.
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 64 * 2**20

_ALWAYS_FITS = 2**28

# The files that hold a controller's limit, in version 2 of control groups and in version 1.
_CGROUP_FILES = {
    "memory": (["memory.max"], ["memory.limit_in_bytes"]),
    "cpu": (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]),
}


def machine_memory() -> int:
    """Bytes of memory: the machine's, or what a container or a batch job allows if that is less."""
    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/"))])


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process may run on, or its container's CPU quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *cgroup_limits(root, "cpu")])


def cgroup_limits(root: Path, controller: str = "memory") -> Iterator[int]:
    """The limits of this process's control group and of those around it, as SLURM nests them.

    They are in bytes for "memory", and in cores, rounded up, for "cpu".
    """
    lines = ["0::/"]
    with contextlib.suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, place = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        names, group = (
            _CGROUP_FILES[controller][bool(controllers)],
            PurePosixPath(place.lstrip("/")),
        )
        # Version 1 mounts controllers together, as "cpu,cpuacct", or each under its own name.
        for mount in {controllers, controller} if controllers else {""}:
            for level in (group, *group.parents):
                if limit := _read_limit(root / "sys/fs/cgroup" / mount / level, names):
                    yield limit


def _read_limit(folder: Path, names: list[str]) -> int | None:
    """An amount, divided by its period if it has one. "max", −1 and no file all mean no limit."""
    try:
        amount, *period = (int(n) for name in names for n in (folder / name).read_text().split())
    except (OSError, ValueError):
        return None
    return -(-amount // max([*period, 1])) if amount > 0 else None


def device_memory() -> float:
    """Bytes that JAX may use on its accelerator. Without one there is no such limit."""
    return (default_device().memory_stats() or {}).get("bytes_limit") or math.inf


def fits_in_memory(size: float) -> bool:
    """Whether `size` bytes could be allocated here."""
    return size < _ALWAYS_FITS or size <= machine_memory()


def require_memory(size: float, what: str, instead: str) -> None:
    """Refuse `what`, which needs `size` bytes, if it cannot fit. `instead` is the cheaper route."""
    if not fits_in_memory(size):
        raise _too_large(size, what, "this machine's", machine_memory(), instead)


def require_device_memory(size: float, what: str, instead: str) -> None:
    """`require_memory` for arrays that JAX computes with, which must fit on its device too."""
    require_memory(size, what, instead)
    if size >= _ALWAYS_FITS and size > device_memory():
        on_cpu = "Or compute on the CPU, with the environment variable JAX_PLATFORMS=cpu."
        raise _too_large(size, what, "the accelerator's", device_memory(), f"{instead} {on_cpu}")


def _too_large(size: float, what: str, whose: str, room: float, instead: str) -> ValueError:
    def gigabytes(count: float) -> str:
        return f"{count / 2**30:,.{int(count < 2**33)}f} GB"

    return ValueError(
        f"{what} needs about {gigabytes(size)} of memory, which is too large for {whose} "
        f"{gigabytes(room)}. {instead}"
    )
