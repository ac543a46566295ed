"""One thread for the linear algebra of small problems.

LAPACK wakes its threads even for a matrix of 50 rows, and they wait for each other by spinning. On
a machine that has other work, a search then takes ten times as long.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_SMALL_WORK = 5000
_LOCK = threading.Lock()
_users: list[contextlib.ExitStack] = []


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401, whose LAPACK is the one that JAX calls

    return ThreadpoolController()


@contextlib.contextmanager
def suited_to(work: int) -> Iterator[None]:
    """Keep to one thread if the arrays are small. The last caller to leave restores the count."""
    if work > _SMALL_WORK:
        yield
        return
    with _LOCK:
        _users.append(stack := contextlib.ExitStack())
        if len(_users) == 1:
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            _users.pop().close()
