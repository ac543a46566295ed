"""What a user says of a network's file. `read_network` explains each option."""

import dataclasses
import re
from typing import Literal

from jaxbin.core import checks
from jaxbin.io.rows import ONE_SPACE
from jaxbin.io.text import Text

Column = int | str

FORMATS = (
    *("edgelist", "adjlist", "adjacency", "two-mode"),
    *("mtx", "pajek", "gml", "graphml", "gexf", "json"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """None leaves an option to the file. `others` are columns that were given another role."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    comments: str | None = None
    header: bool | Literal["counts"] | None = None
    columns: tuple[Column, Column] | None = None
    labels: str | None = None
    skip_missing: bool | None = None
    sheet: str | None = None
    variable: str | None = None
    others: tuple[Column, ...] = ()
    sorts_nodes: bool = False  # or else an edge list has them as they first appear

    def __post_init__(self) -> None:
        delimiter, columns = self.delimiter, self.columns
        if self.format is not None:
            checks.choice("format", self.format, FORMATS)
        if delimiter not in (None, *ONE_SPACE) and not (
            isinstance(delimiter, str) and re.fullmatch(r'[^"\r\n]', delimiter)
        ):
            raise ValueError(
                f"delimiter must be one character, such as ',' or '\\t', not {delimiter!r}."
            )
        if not isinstance(self.comments, str | None):
            raise TypeError(f"comments must be characters, such as '#%', not {self.comments!r}.")
        if columns is not None and not (isinstance(columns, tuple | list) and len(columns) == 2):
            raise TypeError(f"columns must be two names or two positions, not {columns!r}.")
        if self.header is not None and str(self.header) != "counts":
            checks.flag("header", self.header)
        if self.skip_missing is not None:
            checks.flag("skip_missing", self.skip_missing)
        if self.labels is not None:
            checks.choice("labels", self.labels, ("text", "integer"))

    def refuse(self, text: Text, kind: str, *names: str) -> None:
        """Refuse any of these options, which do not apply to this `kind` of file."""
        for name in (name for name in names if getattr(self, name) is not None):
            raise text.error(None, f"{name}= does not apply to {kind}.")
