"""One progress bar for all long work, in terminals and notebooks."""

import sys
import warnings
from typing import Any

from jaxbin.core.checks import flag


def progress_bar(total: float | None, description: str, progress: bool | None = None) -> Any:
    """A tqdm bar. By default it shows where someone is watching, once the work has taken 2 s."""
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and then draws a text bar that serves as well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return tqdm(total=total, desc=description, disable=not watched, delay=2, leave=False)
    return tqdm(total=total, desc=description, disable=not flag("progress", progress))
