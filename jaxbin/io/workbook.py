"""Excel workbooks, as the text that their sheets show. Formulas and macros are never run."""

import contextlib
import csv
import datetime
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from jaxbin.core import checks
from jaxbin.io.packing import Contents

_MOST_ROWS = 2**20  # Excel's own limit
_NOTES = ("readme", "notes", "about", "info", "metadata")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\s[^<>]*?\bhidden=["'](?:1|true)""")

Sheet = list[list[str]]


class Shown(NamedTuple):
    """A sheet as text with tabs, any sheet of `nodes` beside it, and its `hidden` rows."""

    cells: str
    nodes: str | None
    hidden: int


class _Refused(ValueError):
    """A fault that has been put into words already."""


def sheets_of(file: Contents, sheet: str | None, usual: str | None) -> Shown:
    """The chosen `sheet` and, beside one of the `usual` name, any that is called nodes.

    Without a choice, it is the one of the usual name, or else the only one that is not notes.
    """
    reader = _old_sheets if file.kind == "xls" else _sheets
    with _damage_explained(file):
        found = list(reader(file, sheet))
    sheets, hidden = {name: rows for name, rows, _ in found}, {name: n for name, _, n in found}

    def chosen(name: str, nodes: str | None = None) -> Shown:
        listed = nodes and _as_text(sheets[nodes])
        return Shown(_as_text(sheets.get(name, [])), listed, hidden.get(name, 0))

    if sheet is not None:
        return chosen(checks.choice("sheet", sheet, sheets))
    shown = {name: rows for name, rows in sheets.items() if any(rows)}
    by_name = {name.strip().lower(): name for name in shown}
    if usual in by_name:
        return chosen(by_name[usual], by_name.get("nodes"))
    shown = {name: rows for name, rows in shown.items() if not _is_notes(name, rows)} or shown
    if len(shown) > 1:
        raise ValueError(
            f"{file.path} has {len(shown)} sheets: {list(shown)!r:.200}. Pass sheet= to pick "
            "one, or that sheet as a DataFrame."
        )
    return chosen(next(iter(shown), ""))


def _is_notes(name: str, rows: Sheet) -> bool:
    return name.lower().replace(" ", "") in _NOTES or all(sum(map(bool, row)) < 2 for row in rows)


@contextlib.contextmanager
def _damage_explained(file: Contents) -> Iterator[None]:
    try:
        # openpyxl warns of the styles and extensions that it would not save again.
        with warnings.catch_warnings(action="ignore"):
            yield
    except _Refused as error:
        raise ValueError(str(error)) from None
    except Exception as error:  # these libraries raise every kind, for a damaged file
        raise ValueError(
            f"{file.path} cannot be read as a workbook: it is damaged, encrypted or another kind "
            f"of document ({error!s:.100}). Save it as CSV."
        ) from None


def _sheets(file: Contents, wanted: str | None) -> Iterator[tuple[str, Sheet, int]]:
    import openpyxl

    def opened(values: bool) -> Any:
        options = {"read_only": True, "data_only": values, "keep_links": False}
        return openpyxl.load_workbook(io.BytesIO(file.data), **options)

    def is_read(sheet: Any) -> bool:
        return sheet.title == wanted if wanted is not None else sheet.sheet_state == "visible"

    for sheet in opened(values=True).worksheets:
        gaps: set[tuple[int, int]] = set()
        rows = _trimmed(file, _cells(sheet, gaps)) if is_read(sheet) else []
        if gaps:
            _require_results(file, opened(values=False)[sheet.title], gaps)
        # In the mode that bounds its memory, openpyxl does not tell which rows are hidden.
        with sheet._get_source() as source:
            hidden = len(_HIDDEN_ROW.findall(source.read())) if rows else 0
        yield sheet.title, rows, hidden


def _cells(sheet: Any, gaps: set[tuple[int, int]]) -> Iterator[list[str]]:
    """The rows of a sheet. `gaps` gains the cells that are stored, but have no value."""
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    for row in sheet.iter_rows():
        empty = (cell for cell in row if cell.value is None and cell.data_type == "n")
        gaps.update((cell.row, cell.column) for cell in empty if hasattr(cell, "row"))
        yield ["" if c.value is None else _shown(c.value, c.number_format) for c in row]


def _require_results(file: Contents, sheet: Any, gaps: set[tuple[int, int]]) -> None:
    sheet.reset_dimensions()
    for cell in (cell for row in sheet.iter_rows() for cell in row):
        if cell.data_type == "f" and (cell.row, cell.column) in gaps:
            raise _Refused(
                f"{file.path}: cell {cell.coordinate} of {sheet.title!r} holds a formula with no "
                "saved result, and formulas are never run. Open the workbook and save it again."
            )


def _old_sheets(file: Contents, wanted: str | None) -> Iterator[tuple[str, Sheet, int]]:
    import xlrd

    options = {"formatting_info": True, "ragged_rows": True, "logfile": io.StringIO()}
    book = xlrd.open_workbook(file_contents=file.data, **options)

    def shown(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return _shown(moment.time() if cell.value < 1 else moment, "")
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return _shown(
            cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        )

    for sheet in book.sheets():
        is_read = sheet.name == wanted if wanted is not None else not sheet.visibility
        rows = (list(map(shown, row)) for row in sheet.get_rows())
        hidden = sum(row.hidden for row in sheet.rowinfo_map.values())
        yield sheet.name, _trimmed(file, rows) if is_read else [], hidden


def _shown(value: Any, number_format: str | None) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).replace("\t", "\n").splitlines())
    # A % in quotes is mere text, and does not multiply the number that is shown.
    unquoted = "".join((number_format or "").replace("\\%", "").split('"')[::2])
    if "%" in unquoted:
        return f"{100 * value:.15g}%"
    if value % 1 or abs(value) >= 2**53:
        return repr(value)
    return str(int(value)).zfill(len(unquoted) * (set(unquoted) == {"0"}))  # as 007 under "000"


def _trimmed(file: Contents, rows: Iterable[list[str]]) -> Sheet:
    kept, size = [], 0
    for cells in rows:
        # One long text may be shared by any number of cells.
        size += 8 * len(cells) + sum(map(len, cells))
        try:
            file.require_room(size // 4)
        except ValueError as error:
            raise _Refused(str(error)) from None
        kept.append(cells if any(cells) else [])
        if len(kept) > _MOST_ROWS:
            raise ValueError("a sheet has more rows than Excel allows")
    return kept


def _as_text(rows: Sheet) -> str:
    """Without the empty columns on the left. A single column is taken as lines of text."""
    margin = min((next(i for i, cell in enumerate(row) if cell) for row in rows if row), default=0)
    if not any(cell for row in rows for cell in row[margin + 1 :]):
        return "\n".join("".join(row) for row in rows)
    stream = io.StringIO()
    csv.writer(stream, delimiter="\t", lineterminator="\n").writerows(r[margin:] for r in rows)
    return stream.getvalue()
