"""The wording and the place of warnings."""

import inspect
import warnings


def counted(number: int, noun: str) -> str:
    """Such as "1 edge" or "2,000 edges"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """The text with escapes, so that what came from a user's file cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def warn(message: str) -> None:
    """Warn at the line that called into jaxbin, however many frames lie in between."""
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package == "jaxbin" or (package == "equinox" and outermost == level - 1):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=outermost + 1)
