"""Sizes past which a request is refused, before it takes memory. docs/limits.md lists them."""

import contextlib
import os
from pathlib import Path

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

_ASSUMED_MEMORY = 16 * 2**30


def machine_memory() -> int:
    """Bytes of memory: the machine's, or its container's if that is less."""
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=_ASSUMED_MEMORY)


def fits_in_memory(size: float) -> bool:
    """Whether `size` bytes could be allocated here."""
    return size < 2**28 or size <= machine_memory()


def require_memory(size: float, what: str, instead: str) -> None:
    """Refuse `what`, which needs `size` bytes, if it cannot fit. `instead` is the cheaper route."""
    if not fits_in_memory(size):
        raise ValueError(
            f"{what} needs about {size / 2**30:,.0f} GB of memory, which is too large for this "
            f"machine's {machine_memory() / 2**30:,.0f} GB. {instead}"
        )
