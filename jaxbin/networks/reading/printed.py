"""Edges as Python prints them: as tuples, between nodes that are tuples, or before a dict."""

import ast
import re
import warnings
from collections import defaultdict

import numpy as np

from jaxbin.io.rows import NUMBER, SPACES, Row, Rows
from jaxbin.io.text import Text
from jaxbin.networks.reading.file_edges import Columns, spread_out

SPACED_LABELS = (
    "two labels with spaces in them (delimiter='last space', 'first space' or 'middle space')"
)

_PAIR = re.compile(r"^[ \t]*\(((?:[^()\n]|\([^()\n]*\))*)\),?[ \t]*$", re.M)
_NODE = re.compile(r'(?<![^\s,;])\([^()"\n]*,[^()"\n]*\)(?![^\s,;])')
_TWO_NODES = re.compile(rf"^[ \t]*{_NODE.pattern}(?: |, ?){_NODE.pattern}", re.M)
_LIST = re.compile(r"\s*(?:\w*EdgeView\()?\[(\(.*\))\]\)?\s*", re.S)
_ITEM = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_HEAD = 2**16
_OF_NUMPY = re.compile(r"np\.\w+\(([^()]*)\)")  # as np.float64(0.5)
_ONE_NUMBER = re.compile(r"\{'(\w+)': (-?[0-9][-+.0-9e]*)\}")


def as_cells(content: str) -> str:
    """The same rows with no brackets round an edge, and with quotes round a node that has them."""
    if "(" not in content[:_HEAD]:
        return content
    if whole := _LIST.fullmatch(content):
        content = "\n".join(" ".join(item.split()) for item in _ITEM.findall(whole[1]))
    if _is_most(_PAIR, content):
        content = _PAIR.sub(r"\1", content)
    return _NODE.sub(r'"\g<0>"', content) if _is_most(_TWO_NODES, content) else content


def _is_most(pattern: re.Pattern[str], content: str) -> bool:
    lines = [line for line in content[:_HEAD].split("\n") if line.strip()[:1] not in "#%"]
    return 2 * sum(bool(pattern.match(line)) for line in lines) > len(lines)


def require_two_labels(rows: Rows, sample: list[Row]) -> None:
    """networkx writes exactly two labels before a dict, and does not quote their spaces."""
    for line, cells in sample if rows.delimiter == SPACES else ():
        if sum(not cell.startswith("{") for cell in cells) > 2 and not NUMBER.fullmatch(cells[0]):
            raise rows.text.error(
                line,
                f"{cells!r:.100} may be {SPACED_LABELS}, or an edge and further cells "
                "(columns=(0, 1)). Pass the option that is right.",
            )


def attributes(text: Text, dicts: np.ndarray, lines: np.ndarray) -> Columns:
    """A column for each key of the dicts. Nothing in them is run."""
    found = defaultdict[str, tuple[list[int], list[str]]](lambda: ([], []))
    with warnings.catch_warnings(action="ignore"):  # of odd escapes in a string
        for row, cell in enumerate(dicts.tolist()):
            for key, value in _items(str(cell)) if cell != "" else ():
                found[key][0].append(row)
                found[key][1].append(value)
    return spread_out(text, found, len(lines))


def _items(cell: str) -> list[tuple[str, str]]:
    if plain := _ONE_NUMBER.fullmatch(cell := _OF_NUMPY.sub(r"\1", cell)):
        return [(plain[1], plain[2])]
    try:
        tree = ast.parse(cell, mode="eval").body
        if isinstance(tree, ast.Dict):
            return [
                (_written(k), _written(v)) for k, v in zip(tree.keys, tree.values, strict=True) if k
            ]
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        pass
    return [("unreadable attributes", cell)]


def _written(node: ast.expr) -> str:
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
