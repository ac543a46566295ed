"""Tell the format of a file, and hand it to that format's reader."""

import dataclasses
import re

from jaxbin.core import checks
from jaxbin.core.limits import MAX_FILE_NODES
from jaxbin.core.progress import progress_bar
from jaxbin.core.types import FilePath
from jaxbin.io.packing import unpacked
from jaxbin.io.rows import Rows
from jaxbin.io.text import Text, read_text
from jaxbin.networks.column_names import named_ends
from jaxbin.networks.reading import matrices, printed
from jaxbin.networks.reading.arrays import read_array
from jaxbin.networks.reading.edge_list import read_edge_list
from jaxbin.networks.reading.file_edges import FileEdges
from jaxbin.networks.reading.gml import read_gml
from jaxbin.networks.reading.matrix_market import BANNER, read_matrix_market
from jaxbin.networks.reading.neighbour_lists import read_neighbour_lists
from jaxbin.networks.reading.node_link import read_node_link
from jaxbin.networks.reading.node_table import with_nodes
from jaxbin.networks.reading.options import Options
from jaxbin.networks.reading.pajek import read_pajek
from jaxbin.networks.reading.xml_graphs import read_xml

_READERS = {
    "mtx": read_matrix_market,
    "pajek": read_pajek,
    "gml": read_gml,
    "graphml": read_xml,
    "gexf": read_xml,
    "json": read_node_link,
}
_SIGNS = {
    "graphml": re.compile(r"\A\s*<(\?xml|!--|!DOCTYPE|(\w+:)?(graphml|gexf|html)\b)", re.I),
    "json": re.compile(r'\A\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])'),
    "mtx": BANNER,
    "pajek": re.compile(r"^[ \t]*\*[ \t]*(vertices|multilayer|multiplex|intra)\b", re.I | re.M),
    "gml": re.compile(r'(^[ \t]*|" +)graph\s*\[', re.I | re.M),
}
# Not .net, which plain edge lists bear too.
_SUFFIXES = {f".{name}": name for name in ("mtx", "gml", "graphml", "gexf", "adjlist", "json")}
_FOREIGN = {
    "a web page, not the file that it shows": r"\s*<(!DOCTYPE )?html\b",
    "a Git LFS pointer, not the file that it points to": r"version https://git-lfs",
    "Graphviz DOT": r"\s*(strict\s+)?(di)?graph\b[^\n{,;]{0,200}\s?\{\s*[^'}\s]",
    "UCINET DL": r"\s*dl([\s,]+n[rc]?\s*[= ]\s*\d|\s*\n\s*format\b)",
    "Netdraw's VNA": r"\s*\*(node|tie) (data|properties)\b",
    "Gephi GDF": r"\s*nodedef>",
    "in multinet's format, with sections such as #ACTORS and #EDGES": (
        r"(?s:.*?)(?m:^)(?-i:#(LAYERS|ACTORS|VERTICES|(ACTOR|EDGE|NODE|VERTEX) ATTRIBUTES)[ \t]*\n)"
    ),
    "in the DIMACS format": r"(c\b.*\n+)*+p (edge|sp|col|max|min) +\d+ +\d+\s*\n",
    "a TNTP table of trips": r"<NUMBER OF ZONES>.*\n<TOTAL OD FLOW>",
}
_TNTP = re.compile(r"\s*(<NUMBER OF \w+>.*\n)+")
_OF_ROWS = ("delimiter", "comments")
_OF_EDGE_LISTS = ("header", "columns", "labels")
_HEAD = 2**20


def read_edges(
    path: FilePath, options: Options, attributes: bool, progress: bool | None
) -> tuple[Text, FileEdges]:
    """All that a file holds. The `Text` has what there is to tell, and no longer the contents."""
    checks.flag("attributes", attributes)
    file = unpacked(path)
    if file.kind in ("npy", "mat"):
        text, unused = Text(file.path, "", ""), ("format", "encoding", "sheet")
        options.refuse(text, "a saved matrix", *unused, *_OF_ROWS, *_OF_EDGE_LISTS)
        found = read_array(file, text, options.variable)
    else:
        text = read_text(file, options.encoding, options.sheet, "edges")
        del file
        if options.variable is not None:
            raise text.error(None, "variable= is for .mat and .npz files, and this is neither.")
        text.wants_attributes = attributes
        with progress_bar(len(text.content), f"Reading {text.path.name}", progress) as bar:
            text.on_progress = lambda position: bar.update(max(position - bar.n, 0))
            found = _read(text, options.format or _detect(text, options), options)
        if text.nodes:
            found = found._replace(edges=with_nodes(found.edges, text, text.nodes))
        text.content = ""
    if not 0 < (size := len(found.edges.labels)) <= MAX_FILE_NODES:
        raise text.error(None, f"has {size:,} nodes, and must have from 1 to {MAX_FILE_NODES:,}.")
    if attributes and not any(found.edges.attributes):
        text.notes.append("The file gives its nodes no attributes.")
    return text, found


def _detect(text: Text, options: Options) -> str | None:
    """The format by content, then by name. None leaves rows of cells, of any kind."""
    head = text.content[:_HEAD]
    for kind, sign in _FOREIGN.items():
        if re.match(sign, head, re.I):
            raise text.error(
                None,
                f"is {kind}. The formats are edge lists, adjacency matrices, Matrix Market, Pajek, "
                "GML, GraphML, GEXF, node-link JSON, adjacency lists, Excel, .npz and .mat.",
            )
    if _TNTP.match(head):
        return "tntp"
    found = (name for name, sign in _SIGNS.items() if sign.search(head))
    by_name = _SUFFIXES.get(text.suffix)
    return next(found, None if by_name == "adjlist" and options.columns else by_name)


def _read(text: Text, format: str | None, options: Options) -> FileEdges:
    if format in _READERS:
        options.refuse(text, "a file with a syntax of its own", *_OF_ROWS, *_OF_EDGE_LISTS)
        return _READERS[format](text)
    if format == "tntp":
        return _read_roads(text, options)
    if options.delimiter is None and not text.delimiter:
        text.content = printed.as_cells(text.content)
    rows = Rows(text, options.delimiter, options.comments)
    sample = rows.sample()
    if not sample:
        raise text.error(
            None, "holds only comments. If labels start with # or %, pass comments=''."
        )
    if format == "adjlist":
        counts = ["header"] * (options.header == "counts")
        options.refuse(text, "adjacency lists", "columns", *counts)
        return read_neighbour_lists(rows, options)
    if format is None and options.columns is None and set(options.others) <= {"weight"}:
        is_named = any(named_ends(cells) for _, cells in sample[:3])
        format = None if is_named else matrices.kind_of_matrix(text, sample)
    if format in ("adjacency", "two-mode"):
        options.refuse(text, "an adjacency matrix", *_OF_EDGE_LISTS)
        return matrices.read_matrix(rows, format)
    return read_edge_list(rows, sample, options)


def _read_roads(text: Text, options: Options) -> FileEdges:
    """TNTP is a list of arcs below lines in brackets. Each row ends in a semicolon."""
    text.content = re.sub(r"(?m)[ \t]*;[ \t]*$", "", text.content)
    rows = Rows(text, options.delimiter or " ", options.comments or "<~")
    if not (sample := rows.sample()):
        raise text.error(None, "has a header and no edges below it.")
    options = dataclasses.replace(options, columns=options.columns or (0, 1), comments="<~")
    found = read_edge_list(rows, sample, options)
    declared = re.search(r"<NUMBER OF LINKS>\s*([0-9]{1,20})", text.content)
    if declared and int(declared[1]) != found.edges.sources.size:
        line = text.line_at(declared.start())
        raise text.miscount(line, "links", int(declared[1]), found.edges.sources.size)
    return found._replace(edges=found.edges._replace(directed=True))
