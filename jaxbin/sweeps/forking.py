"""Pools whose workers would be forked after JAX has started, and would then hang or abort."""

import time
from pathlib import Path

import psutil

_ADVICE = "Create it as ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."


def refuse_fork(executor: object) -> None:
    """Refuse a pool that forks this process."""
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(f"executor starts its workers by fork, after which JAX hangs. {_ADVICE}")


def refuse_fork_server_with_jax(executor: object) -> None:
    """Refuse a pool whose fork server has started JAX, as it may by importing the user's script.

    Only Linux shows that from outside. It starts the server, but none of the pool's workers.
    """
    context = getattr(executor, "_mp_context", None)
    if context is None or context.get_start_method() != "forkserver":
        return
    # Once the server has made a child, it has imported all that it preloads.
    child = context.Process(target=time.sleep, args=(60,), daemon=True)
    child.start()
    try:
        has_started = _parent_has_jax_threads(child.pid)
    finally:
        child.kill()
        child.join()
    if has_started:
        raise ValueError(
            "executor starts its workers from a fork server, in which JAX has started while it "
            f"imported your script or another module. After that fork, JAX hangs. {_ADVICE}"
        )


def _parent_has_jax_threads(process: int) -> bool:
    try:
        names = Path(f"/proc/{psutil.Process(process).ppid()}").glob("task/*/comm")
        return any(b"XLA" in name.read_bytes() for name in names)
    except (OSError, psutil.Error):
        return False
