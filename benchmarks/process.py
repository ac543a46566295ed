"""Another Python process, which times the expressions that it is sent."""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parent.parent

_SERVER = """
import json, re, resource, sys, time
{setup}
for line in sys.stdin:
    start = time.perf_counter()
    result = eval(line)
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    seconds = time.perf_counter() - start
    if sys.platform == "linux":  # where getrusage reports the parent's peak if that is higher
        memory = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**20
    else:
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30
    answer = [seconds, result, memory]
    print(json.dumps(answer, default=lambda x: getattr(x, "tolist", lambda: None)()), flush=True)
"""


class Timed(NamedTuple):
    """`value` is the expression's, if it is made of numbers. `gigabytes` is the peak so far."""

    seconds: float
    value: Any
    gigabytes: float


@contextlib.contextmanager
def python_process(
    setup: str, source: Path = ROOT, cache: str = "0"
) -> Iterator[Callable[[str], Timed]]:
    """It imports the jaxbin in `source`, and keeps no programs on disk but in `cache`."""
    with subprocess.Popen(
        [sys.executable, "-c", _SERVER.format(setup=setup)],
        cwd=source,
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAXBIN_CACHE": cache},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def run(expression: str) -> Timed:
            print(expression, file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise RuntimeError(f"{expression} failed.")
            return Timed(*json.loads(answer))

        yield run


def first_call(call: str, setup: str = "") -> float:
    """The seconds that a call takes in a new process, which has imported jaxbin as `jb`."""
    with python_process(f"import numpy as np, jaxbin as jb\n{setup}") as run:
        return run(call).seconds
