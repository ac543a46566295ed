"""Text for a netCDF file. Nothing that is stored is ever evaluated or unpickled."""

import functools
import re
from typing import Any

import networkx as nx
import numpy as np

from jaxbin.core.result import summarise

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_LONGEST_DESCRIPTION = 200


def storable(text: str) -> str:
    """The text, with escapes for what netCDF cannot hold: NUL and lone surrogates."""
    return text.replace("\0", r"\x00").encode(errors="backslashreplace").decode()


def describe(value: Any) -> str:
    """One line for a person to read, the same in every process."""
    if isinstance(value, nx.Graph):
        text = str(value)
    elif isinstance(value, functools.partial) or hasattr(value, "__qualname__"):
        text = function_name(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size > 4:
        text = summarise(value)
    else:
        text = " ".join(_ADDRESS.sub("", repr(value)).split())
    return storable(text[:_LONGEST_DESCRIPTION])


def function_name(function: Any) -> str:
    """The name that users know a function or a class by, wherever in jaxbin it is defined."""
    while isinstance(function, functools.partial):
        function = function.func
    named = function if hasattr(function, "__name__") else type(function)
    package, _, rest = (getattr(named, "__module__", None) or "").partition(".")
    if package != "jaxbin":
        return named.__name__
    layer = rest.partition(".")[0]
    return ".".join([package, *([layer] if layer in ("sir", "models") else []), named.__name__])
