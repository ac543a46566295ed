"""What the nodes of a file are called."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal

from jaxbin.io.rows import SPREADSHEET_ERROR
from jaxbin.io.text import Text

INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")

_ZERO = re.compile(r"[-+]?0+([.,]0*)?([eE][-+]?[0-9]+)?")
_ONE = re.compile(r"\+?1([.,]0*)?([eE][-+]?0+)?")
_WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.0*)?|-?[0-9](\.[0-9]{1,30})?[eE]\+[0-9]{2}")
_NUMERAL = re.compile(r"[-+]?[0-9]{1,100}(\.[0-9]{0,30})?([eE]\+?[0-9]{1,2})?")
# Spreadsheets write a number of twelve digits or more so, and keep the first six.
_ROUNDED = re.compile(r"[1-9]([.,][0-9]{1,9})?[eE]\+(1[1-9]|[2-9][0-9])")


def tidy(label: str) -> str:
    """One spelling for text that looks the same: composed accents, plain and trimmed spaces."""
    if not label.isascii():
        label = unicodedata.normalize("NFC", label).replace("\xa0", " ").replace("\ufeff", "")
    return label.strip()


def typed(labels: Sequence[str]) -> Sequence[Hashable]:
    """Integers if every label is one as Python would write it, so that 007 is never 7."""
    return list(map(int, labels)) if all(map(INTEGER.fullmatch, labels)) else labels


def is_weight(cell: str) -> bool:
    """Whether a cell says more than that the edge exists."""
    return bool(cell) and not _ONE.fullmatch(cell)


def is_zero(cell: str) -> bool:
    """Whether a cell of a matrix says that there is no edge."""
    return bool(_ZERO.fullmatch(cell))


def shown_labels(text: Text, ids: Sequence[str], names: Sequence[str | None]) -> Sequence[Hashable]:
    """The names of the nodes if those tell them apart, and otherwise their ids."""
    labels = [tidy(name or "") or node for node, name in zip(ids, names, strict=True)]
    if len(set(labels)) < len(labels):
        text.notes.append("Some nodes share a label, so all are named by their ids.")
        return typed(ids)
    return typed(labels)


def name_nodes(text: Text, spellings: list[str], labels: str | None) -> Sequence[Hashable]:
    """The label for each spelling. `labels` is "text", "integer", or None to go by the file."""
    if labels == "text":
        return spellings
    if all(map(INTEGER.fullmatch, spellings)):
        return typed(spellings)
    if labels == "integer":
        for spelling in spellings:
            if _whole(spelling, _NUMERAL) is None:
                raise _fault_at(text, spelling, "is not a whole number, as labels='integer' needs")
        return [_whole(spelling, _NUMERAL) for spelling in spellings]
    if rounded := next(filter(_ROUNDED.fullmatch, spellings), None):
        text.ambiguities.append(
            f"{text.path}: ids such as {rounded!r} look rounded, as by a spreadsheet, so different "
            "nodes may have merged. Export the ids again, as text; or pass labels='text' if they "
            "are whole."
        )
    # NumPy and pandas write the ids in a table of floats as 12.0 or 1.2e+01.
    numbers = [_whole(spelling, _WHOLE) for spelling in spellings]
    if None in numbers:
        for spelling in filter(SPREADSHEET_ERROR.match, spellings):
            raise _fault_at(
                text, spelling, "is a spreadsheet's error, unless you pass labels='text'"
            )
        return spellings
    seen: dict[int | None, str] = {}
    for number, spelling in zip(numbers, spellings, strict=True):
        if seen.setdefault(number, spelling) != spelling:
            raise _fault_at(
                text,
                spelling,
                f"may be the node {seen[number]!r}. Pass labels='integer' if it is, or "
                "labels='text' if it is another",
            )
    return numbers


def _whole(spelling: str, pattern: re.Pattern[str]) -> int | None:
    if pattern.fullmatch(spelling) and (number := Decimal(spelling)) == int(number):
        return int(number)
    return None


def _fault_at(text: Text, label: str, problem: str) -> ValueError:
    """An error at the first line that holds a label."""
    place = re.search(rf"(?<![\w.]){re.escape(label)}(?![\w.])", text.content)
    return text.error(place and text.line_at(place.start()), f"{label!r:.60} {problem}.")
