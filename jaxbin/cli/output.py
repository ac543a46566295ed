"""What a command prints and saves."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxbin as jb
from jaxbin.core.result import Result


def print_result(result: Result, as_json: bool, **more: object) -> None:
    """Its summary, or else JSON that holds `more` too."""

    def plain(value: Any) -> Any:
        if isinstance(value, jb.Schedule):
            return {"times": value.times, "values": value.values}
        return value.tolist() if hasattr(value, "tolist") else repr(value)

    print(json.dumps(result._shown() | more, default=plain) if as_json else result)


def save_figure(path: Path, draw: Callable[[Any], Any], width: float = 6) -> None:
    """Draw on a new figure, which needs no screen."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, 4.2), layout="constrained")
    draw(figure)
    figure.savefig(path, dpi=130, format=None if path.suffix else "png")
