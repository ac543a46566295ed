"""The wording and the place of warnings."""

import inspect
import sys
import warnings
from collections.abc import Sequence

_PLAIN = {"⟨k⟩": "mean k", "⟨k²⟩": "mean k^2", "…": "...", "×": "x", "±": "+-"}


class AmbiguousFileWarning(UserWarning):
    r"""A file has more than one plausible reading. The message names the option that picks each.

    Example:
        To be strict, turn these warnings into errors:

        >>> import jaxbin as jb
        >>> import warnings
        >>> with open("contacts.txt", "w") as file:  # a time, and then two nodes
        ...     file.writelines(["10 a b\n", "20 b c\n", "30 c d\n", "40 d a\n"])
        >>> with warnings.catch_warnings(action="error", category=jb.AmbiguousFileWarning):
        ...     jb.read_network("contacts.txt")
        Traceback (most recent call last):
        jaxbin.core.notices.AmbiguousFileWarning: ...columns=(1, 2)...
    """


def for_this_output(text: str) -> str:
    """The text, with plain spellings for those of our symbols that the output cannot take.

    On Windows, output that goes to a file or a pipe has an old code page.
    """
    for symbol, plain in _PLAIN.items():
        try:
            symbol.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
        except UnicodeError:
            text = text.replace(symbol, plain)
    return text


def with_symbols(degrees: str) -> str:
    """The `for_this_output` description of a `Degrees`, as it is on every other machine."""
    return degrees.replace(", mean k =", ", ⟨k⟩ =").replace(", mean k^2 =", ", ⟨k²⟩ =")


def counted(number: int, noun: str) -> str:
    """Such as "1 edge" or "2,000 edges"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(labels: Sequence[object]) -> str:
    """The first few labels, for a message."""
    more = f" and {len(labels) - 6:,} more" if len(labels) > 6 else ""
    return ", ".join(f"{label!r:.40}" for label in labels[:6]) + more


def printable(text: str) -> str:
    """The text with escapes, so that what came from a user's file cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into jaxbin, however many frames lie in between."""
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package == "jaxbin" or (package == "equinox" and outermost == level - 1):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)
