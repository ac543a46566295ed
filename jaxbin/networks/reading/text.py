"""A file as text: the one place that decodes, and that says where in a file a fault lies."""

import codecs
import contextlib
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxbin.core.limits import MAX_FILE_NODES
from jaxbin.networks.reading.packing import unpacked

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
    """Decoded contents whose lines end in "\\n". `notes` gathers what the one warning will say."""

    path: Path
    suffix: str
    content: str
    notes: list[str] = field(default_factory=list)
    on_progress: Callable[[int], Any] = lambda position: None
    wants_attributes: bool = False

    def blocks(self) -> Iterator[str]:
        """The contents in runs of whole lines."""
        start = 0
        while start < len(self.content):
            end = self.content.find("\n", start + _BLOCK) + 1 or len(self.content)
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


def read_text(path: Any, encoding: str | None = None) -> Text:
    """Unpack and decode a file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}.")
    path = Path(os.path.expanduser(path))
    data, name = unpacked(path)
    text = Text(path, Path(name).suffix.lower(), "")
    content = _guess(data, text) if encoding is None else _decode(data, encoding, text)
    content = content.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if content.startswith("```"):
        content = re.sub(r"(?m)^```.*", "", content)
    text.content = content
    if "\0" in content or _BINARY.search(content, 0, 1000):
        raise text.error(
            text.line_at(max(content.find("\0"), 0)),
            "holds a NUL or other control character, so it is binary or damaged. If it is text, "
            "name its encoding=; if it is a spreadsheet, save it as CSV.",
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
