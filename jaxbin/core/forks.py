"""A process that is forked after JAX has started lacks JAX's threads, and would wait for them."""

import os

from jaxbin.core.versions import jax_has_started

_forked_after_jax = False


def _note_fork() -> None:
    global _forked_after_jax
    _forked_after_jax = jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_not_forked() -> None:
    """Refuse to compute with JAX where that would hang."""
    if _forked_after_jax:
        raise RuntimeError(
            "This process was forked from one in which JAX had started, and JAX hangs after a "
            "fork. Start workers with multiprocessing.get_context('spawn'), and keep the script's "
            "own work under `if __name__ == '__main__':`."
        )
