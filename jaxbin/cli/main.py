"""The entry point: pick a command, and turn what goes wrong into one line."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jaxbin
from jaxbin.cli import commands, fitting
from jaxbin.cli.arguments import Parser
from jaxbin.core import checks
from jaxbin.core.notices import printable
from jaxbin.core.status import SolverError

_COMMANDS = {
    "compare": commands.compare,
    "critical": commands.critical,
    "sweep": commands.sweep,
    "fit": fitting.fit,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0] in ("-h", "--help", "--version"):
        print(f"jaxbin {jaxbin.__version__}" if words == ["--version"] else _usage())
        return 0
    # The code page may lack a user's letters. A caller in Python keeps its own settings.
    if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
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
