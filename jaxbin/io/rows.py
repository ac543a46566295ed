"""Delimited text as rows of cells: what edge lists, matrices and tables have in common."""

import csv
import re
import unicodedata
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple, TypeVar

from jaxbin.io.text import Text

SPACES = " "
ONE_SPACE = ("first space", "middle space", "last space")  # between labels that hold spaces too
NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)*|[.,]\d+)([eE][-+]?\d+)?")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|DIV/0!|[A-Z]+[!?])(?=$|[\s;,|])")
TOTAL = re.compile(
    r"((grand|overall) )?(totals?|sum)( g[eé]n[eé]ral)?:?|gesamt(ergebnis)?|summe", re.I
)

_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 2**20
_DELIMITERS = "\t;,|"
_MARKERS = ("#", "%", "//")
_OPAQUE = re.compile(r'(?<![^\s;,|])"(""|[^"])*+"(?![^\s;,|])|\{[^{}\n]*\}')
_DIRECTIVE = re.compile(r'"?sep=(.)"?\n', re.I)
_REMARK = re.compile(r"\s[#%](\s|$)|(?<=\d)\s+#(?![^\t;,|]*[\t;,|])")
_DICT = re.compile(r"[ \t;,|]\{(\}|'\w[^']{0,200}': )")
_SPACED_NUMBERS = re.compile(r"[-+.\d ]+")
_DATE_THEN_COMMA = re.compile(
    r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.? (\d+ )?\d\d(\d\d)?,", re.I
)
_UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")

T = TypeVar("T")
Row = tuple[int, list[str]]


class Rows:
    """The line number and trimmed cells of each row that is neither blank nor a comment."""

    def __init__(
        self, text: Text, delimiter: str | None = None, comments: str | None = None
    ) -> None:
        self.text = text
        self.markers = _MARKERS if comments is None else tuple(comments)
        lines = _first_lines(text, self.markers)
        body = _second_half(lines)
        self.quote = "'" if body and all(re.match(r"'[^']*'[\s;,|]", x) for x in body) else '"'
        # networkx writes the attributes of an edge after exactly two labels, as a dict.
        dicts = [line.rstrip().endswith("}") and bool(_DICT.search(line)) for line in body]
        self.has_attributes = 2 * sum(dicts) > len(dicts)
        directive = _DIRECTIVE.match(text.content)
        self._start = 2 if directive else 1
        given = delimiter or text.delimiter
        self.delimiter = given or (directive[1] if directive else _delimiter(lines))

    def __iter__(self) -> Iterator[Row]:
        return self.among(self.text.lines())

    def among(self, lines: Iterator[tuple[int, str]]) -> Iterator[Row]:
        """The rows in some numbered lines."""
        markers = self.markers
        for number, line in lines:
            is_comment = line.lstrip().startswith(markers) and not SPREADSHEET_ERROR.match(line)
            if (
                number >= self._start
                and not is_comment
                and (cells := self.split(number, line, lines))
            ):
                yield number, cells

    def split(self, number: int, line: str, rest: Iterable[tuple[int, str]] = ()) -> list[str]:
        """The cells of a line, without empty ones at its end. A quoted cell may run into `rest`."""
        if "{" in line and line.rstrip().endswith("}") and (attributes := _DICT.search(line)):
            cells = self.split(number, line[: attributes.start()])
            return (
                cells if attributes[1] == "}" else [*cells, line[attributes.start() + 1 :].rstrip()]
            )
        if self.delimiter in ONE_SPACE:
            words = line.split()
            place = (1, len(words) // 2, len(words) - 1)[ONE_SPACE.index(self.delimiter)]
            if self.delimiter == ONE_SPACE[1] and len(words) % 2:
                raise self.text.error(number, f"{line!r:.80} has no middle space.")
            cells = [" ".join(words[:place]), " ".join(words[place:])]
        elif self.quote in line:
            cells = self._split_quoted(number, line, rest)
        else:
            if "#" in line or "%" in line:
                line = self._without_remark(line)
            if self.delimiter == SPACES:
                return line.split()
            cells = line.split(self.delimiter)
            if len(cells) == 1 and self.delimiter == "\t" and _SPACED_NUMBERS.fullmatch(line):
                return line.split()
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def sample(self) -> list[Row]:
        """The first rows."""
        rows, size = [], 0
        for row in self:
            rows.append(row)
            size += sum(map(len, row[1])) + len(row[1])
            if len(rows) == _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and len(rows) > 3):
                break
        return rows

    def comments_above(self, line: int) -> Iterator[tuple[int, str]]:
        """The comments before a line, without their markers."""
        for number, content in self.text.lines():
            if number >= line:
                return
            if content.lstrip().startswith(self.markers):
                yield number, content.lstrip().lstrip("".join(self.markers)).strip()

    def commented_headers(
        self, line: int, width: int, keep_units: bool = False
    ) -> Iterator[list[str]]:
        """Comments that could name the columns, as numpy.savetxt and SNAP write, nearest first."""
        for _, comment in reversed(deque(self.comments_above(line), _SAMPLE_ROWS)):
            # A unit stays with its name, and its own spaces and commas split nothing.
            names = _UNIT.sub(lambda unit: re.sub(rf"[\s{_DELIMITERS}]", "", unit[0]), comment)
            names = (
                re.sub(r" +(?=[(\[])", "", names) if keep_units else _UNIT.sub("", names).strip()
            )
            for cells in (re.split(f"[{_DELIMITERS}]", names), names.split()):
                if len(cells) == width:
                    yield [cell.strip() for cell in cells]

    def _split_quoted(self, number: int, line: str, rest: Iterable[tuple[int, str]]) -> list[str]:
        if self.delimiter == SPACES:
            line = line.replace("\t", " ").strip()
        reader = csv.reader(
            chain([line], ("\n" + more for _, more in rest)),
            delimiter=self.delimiter,
            quotechar=self.quote,
            skipinitialspace=True,
            strict=line.count(self.quote) % 2 == 1,
        )
        try:
            return next(reader)
        except csv.Error:
            raise self.text.error(number, f"a quote is not closed in {line!r:.80}.") from None

    def _without_remark(self, line: str) -> str:
        remark = _REMARK.search(line)
        if remark is None or remark[0].strip() not in self.markers:
            return line
        before = line[: remark.start()].rstrip()
        # Between other delimiters "Gate # 4" is one label, but nothing follows a number.
        last = before.rpartition(self.delimiter)[2].strip()
        is_remark = self.delimiter == SPACES or ("#" in remark[0] and NUMBER.fullmatch(last))
        return before if is_remark else line


class Header(NamedTuple):
    """The names of the columns and their units, if any, and the first line that may hold data."""

    names: list[str]
    start: int
    units: tuple[str, ...] = ()


def header_at(sample: list[Row], index: int) -> Header:
    """The header in row `index`, with a row of units below it left out."""
    line, names = sample[index]
    below, units = sample[index + 1 :], list[str]()
    if below and all(_UNIT.fullmatch(cell) or cell in ("", "-", "%") for cell in below[0][1]):
        still_bracketed = len(below) > 1 and _UNIT.fullmatch(below[1][1][0])
        if not still_bracketed:
            (line, units), *below = below
    # R writes no name above its column of row numbers.
    is_names = not any(" " in name or NUMBER.fullmatch(name) for name in names)
    if (
        below
        and is_names
        and all(
            len(cells) == len(names) + 1 and cells[0] == str(i)
            for i, (_, cells) in enumerate(below, 1)
        )
    ):
        names = ["", *names]
    return Header(names, line + 1, tuple(units))


def usual_width(sample: list[Row]) -> int:
    """The number of cells that most rows of data have."""
    return Counter(len(cells) for _, cells in _second_half(sample)).most_common(1)[0][0]


def column_name(name: object) -> str:
    """A name trimmed and case-folded, with underscores for spaces."""
    return "_".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def bare_name(name: object) -> str:
    """A name without its unit and punctuation, for matching: "Time (s)" is "time"."""
    return re.sub(r"[\W_]+", "", column_name(_UNIT.sub("", str(name))))


def _first_lines(text: Text, markers: tuple[str, ...]) -> list[str]:
    kept = []
    for _, line in text.lines():
        if line.strip(" \t;,") and not line.lstrip().startswith(markers):
            kept.append(line[:10_000].strip(" "))
            if len(kept) == _SAMPLE_ROWS:
                break
    return kept


def _second_half(rows: list[T]) -> list[T]:
    """Titles and headers come first, so these rows show best what the data are like."""
    return rows[len(rows) // 2 :]


def _delimiter(lines: list[str]) -> str:
    masked = _OPAQUE.sub("q", "\n".join(lines)).split("\n")
    # A remark may hold any delimiter, but "Gate # 4,Gate # 5" holds no remark.
    lines = [
        _REMARK.split(line)[0] if re.match(r"[^\s#]+[\s;,|]+[^\s#]", line) else line
        for line in masked
    ]
    body = _second_half(lines)
    found = [d for d in _DELIMITERS if 2 * sum(d in line for line in body) >= max(len(body), 1)]
    if "," in found and _commas_are_decimal(body) and not all(map(_DATE_THEN_COMMA.search, body)):
        found.remove(",")
    if "\t" in found and _tabs_are_spaces(lines, body):
        found.remove("\t")

    def regularity(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        return counts.most_common(1)[0][1]

    return max(found, key=regularity, default=SPACES)


def _commas_are_decimal(body: list[str]) -> bool:
    """Whether something else splits the rows, and leaves commas only inside numbers."""
    rows = [re.split(r"[\s;|]+", line.strip(" \t;|")) for line in body]
    return all(
        all(NUMBER.fullmatch(cell) for cell in cells if "," in cell)
        and not any(cell.endswith(",") or cell.startswith(",") for cell in cells)
        and (len(cells) > 2 or (len(cells) == 2 and all(map(NUMBER.fullmatch, cells))))
        and all(cell.count(",") < 2 for cell in cells)
        for cells in rows
    )


def _tabs_are_spaces(lines: list[str], body: list[str]) -> bool:
    """Whether numbers are set apart by tabs in some places and by spaces in others."""
    numeric = [line for line in lines if all(map(NUMBER.fullmatch, line.split()))]
    return len(numeric) >= len(body) and any(re.search(r"\d +[-+]?\d", line) for line in numeric)
