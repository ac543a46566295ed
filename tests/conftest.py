import gc
import os
import signal

import hypothesis
import jax
import psutil
import pytest

from jaxbin.core.programs import compiler_options

os.environ.setdefault("MPLBACKEND", "Agg")
# The workers have a core each, and more threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell's background jobs ignore Ctrl-C, and the tests that press it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

# JAX's caches grow to millions of objects, which the collector would walk again and again.
gc.set_threshold(100_000, 20, 100)

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")


_MOST_GIGABYTES = 4


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    """JAX keeps every trace, and over all the tests a worker would grow past 10 GB."""
    if psutil.Process().memory_info().rss > _MOST_GIGABYTES * 2**30:
        jax.clear_caches()
        gc.collect()


def pytest_configure(config):
    """Workers, subprocesses and later runs share what they compile, in `.pytest_cache`.

    Both caches are keyed by what a program holds, so neither can hide a change.
    """
    if not hasattr(config, "workerinput"):
        folder = config.rootpath / ".pytest_cache"
        os.environ.setdefault("JAXBIN_CACHE", str(folder / "jaxbin"))
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "jax"))
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        # Programs that a test compiles by itself run for far less time than optimising them takes.
        flags = compiler_options(optimise=False).items()
        os.environ["XLA_FLAGS"] = " ".join(f"--{k}={str(v).lower()}" for k, v in flags if v != "")
