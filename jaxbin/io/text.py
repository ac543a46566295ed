"""A file as text: the one place that decodes, and that says where in a file a fault lies."""

import codecs
import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from jaxbin.core.limits import MAX_FILE_NODES
from jaxbin.core.notices import AmbiguousFileWarning, counted, warn
from jaxbin.io.packing import Contents
from jaxbin.io.workbook import sheets_of

_BLOCK = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,100}encoding=[\"']([\w.-]+)")
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")
# From Python's stand-ins for undecodable bytes to Windows' Western code page, one to one.
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


@dataclass
class Text:
    """Decoded contents whose lines end in "\\n".

    `notes` gathers what the routine warning will say. Each of the `ambiguities` gets its own.
    `nodes` is a table of them that came with the file.
    """

    path: Path
    suffix: str
    content: str
    notes: list[str] = field(default_factory=list)
    on_progress: Callable[[int], Any] = lambda position: None
    wants_attributes: bool = False
    ambiguities: list[str] = field(default_factory=list)
    nodes: "Text | None" = None
    delimiter: str | None = None  # if it is known

    def note_ambiguity(self, what: str, taken: str, *others: str, shown: str = "") -> None:
        """Note other readings than the one `taken`. Each ends in the option that picks it."""
        self.ambiguities.append(
            f"{self.path}: {what} was read as {taken}, but may be {', or '.join(others)}. Pass the "
            f"option that is right.{shown}"
        )

    def tell(self, *remarks: str) -> None:
        """Give the one routine warning, which starts with `remarks`, and then the doubts."""
        if said := " ".join(filter(None, [*remarks, *self.notes])):
            warn(f"{self.path}: {said}")
        for ambiguity in self.ambiguities:
            warn(ambiguity, AmbiguousFileWarning)

    def blocks(self, size: int = _BLOCK) -> Iterator[str]:
        """The contents in runs of whole lines, of about `size` characters."""
        start = 0
        while start < len(self.content):
            end = self.content.find("\n", start + size) + 1 or len(self.content)
            yield self.content[start:end]
            self.on_progress(start := end)

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line with its number, from 1."""
        first = 1
        for block in self.blocks():
            lines = block.removesuffix("\n").split("\n")
            yield from enumerate(lines, first)
            first += len(lines)

    def line_at(self, position: int) -> int:
        """The number of the line that holds a character."""
        return self.content.count("\n", 0, position) + 1

    def error(self, line: int | None, problem: str) -> ValueError:
        """The error to raise for a fault at `line`, or in the file as a whole."""
        return ValueError(f"{self.path}{f', line {line}' if line else ''}: {problem}")

    def count(self, line: int, digits: str) -> int:
        """A number of things that the file declares."""
        if not re.fullmatch(r"[0-9]{1,100}", digits):
            raise self.error(line, f"expected a count, but found {digits!r:.60}.")
        return int(digits)

    def node_count(self, line: int, digits: str) -> int:
        """A declared number of nodes, refused if it is past the limit."""
        nodes = self.count(line, digits)
        if nodes > MAX_FILE_NODES:
            raise self.error(
                line, f"declares {nodes:,} nodes, and the limit for a file is {MAX_FILE_NODES:,}."
            )
        return nodes

    def miscount(self, line: int, things: str, declared: int, found: int) -> ValueError:
        """The error for a header that contradicts what follows it."""
        return self.error(
            line,
            f"declares {declared:,} {things}, but the file holds {found:,}. It is cut off or was "
            "edited: fetch it again, or correct the count.",
        )


def read_text(
    file: Contents, encoding: str | None = None, sheet: str | None = None, usual: str | None = None
) -> Text:
    """Decode a file, or a `sheet` of a workbook: by default its only one, or the `usual` one."""
    text, nodes = Text(file.path, Path(file.name).suffix.lower(), ""), file.nodes
    if file.kind in ("npy", "mat"):
        raise text.error(None, "holds arrays, not a table with named columns. Save it as CSV.")
    if file.kind not in ("xls", "xlsx"):
        if sheet is not None:
            raise text.error(None, "sheet= is for Excel workbooks, and this is none.")
        text.nodes = _filled(replace(text, notes=[]), nodes, encoding) if nodes else None
        return _filled(text, file.data, encoding)
    if encoding is not None:
        raise text.error(None, "encoding= is for text files, and does not apply to a workbook.")
    cells, listed, hidden = sheets_of(file, sheet, usual)
    if hidden:
        text.ambiguities.append(
            f"{text.path}: the sheet hides {counted(hidden, 'row')}, as a filter does. Hidden rows "
            "were read like the others. Delete them if they are not meant, or else show them."
        )
    text.nodes = _filled(replace(text), listed.encode(), "utf-8") if listed else None
    text.delimiter = "\t" if "\t" in cells else None
    return _filled(text, cells.encode(errors="replace"), "utf-8")


def _filled(text: Text, data: bytes, encoding: str | None) -> Text:
    content = _guess(data, text) if encoding is None else _decode(data, encoding, text)
    content = content.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    if content.startswith("```"):
        content = re.sub(r"(?m)^```.*", "", content)
    text.content = content
    if "\0" in content or _BINARY.search(content, 0, 1000):
        raise text.error(
            text.line_at(max(content.find("\0"), 0)),
            "holds a NUL or other control character, so it is binary or damaged. If it is text, "
            "name its encoding=; if not, save it as CSV.",
        )
    if not content or content.isspace():
        raise text.error(None, "the file is empty.")
    return text


def _decode(data: bytes, encoding: str, text: Text) -> str:
    if not isinstance(encoding, str):
        raise TypeError(f"encoding must be a name such as 'cp1251', not {encoding!r}.")
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Use a name such as 'cp1251'.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise text.error(line, f"is not valid {encoding}: {error.reason}.") from None


def _guess(data: bytes, text: Text) -> str:
    if wide := _wide_encoding(data):
        return _decode(data, wide, text)
    # Editors re-save XML without touching its declaration, and valid UTF-8 is no accident.
    with contextlib.suppress(UnicodeError):
        return data.decode("utf-8")
    if declared := _DECLARED.match(data):
        with contextlib.suppress(UnicodeError, LookupError):
            if (content := data.decode(declared[1].decode())).lstrip().startswith("<"):
                return content
    text.notes.append(
        "It is not UTF-8, and was read in the Western code page cp1252; if labels look wrong, "
        "pass encoding=, such as 'cp1251' or 'gbk'."
    )
    return data.decode("utf-8", "surrogateescape").translate(_WESTERN)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each digit, separator and Latin letter.
    head = data[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
