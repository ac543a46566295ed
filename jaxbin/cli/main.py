"""The entry point: pick a command, and turn what goes wrong into one line."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import platformdirs

import jaxbin
from jaxbin.cli import commands
from jaxbin.cli.arguments import Parser
from jaxbin.core import checks
from jaxbin.core.notices import printable
from jaxbin.core.status import SolverError

_COMMANDS = {
    "compare": commands.compare,
    "critical": commands.critical,
    "sweep": commands.sweep,
    "fit": commands.fit,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0] in ("-h", "--help", "--version"):
        print(f"jaxbin {jaxbin.__version__}" if words == ["--version"] else _usage())
        return 0
    if argv is None:  # a caller in Python keeps its own settings
        _keep_programs()
        if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack a user's letters
            sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            command = _COMMANDS[checks.choice("command", words[0], _COMMANDS)]
            command(Parser(prog=f"jaxbin {words[0]}", description=command.__doc__), words[1:])
        except (ValueError, TypeError, OSError, MemoryError, SolverError) as error:
            _say("error", str(error) or type(error).__name__)
            return 1 if isinstance(error, SolverError) else 2
        except KeyboardInterrupt:
            _say("stopped", "interrupted")
            return 130
    return 0


def _keep_programs() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up or it cannot be written."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = platformdirs.user_cache_path("jaxbin") / "programs"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _usage() -> str:
    lines = (f"  {name:<10}{command.__doc__}" for name, command in _COMMANDS.items())
    return "\n".join(
        ["usage: jaxbin COMMAND ...", "", *lines, "", "For more: jaxbin COMMAND --help"]
    )


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", str(message))


def _say(kind: str, message: str) -> None:
    """One line, in which text from a user's file cannot steer the terminal."""
    text = printable(" ".join(message.split()))
    print(f"jaxbin: {kind}: {text}", file=sys.stderr)
