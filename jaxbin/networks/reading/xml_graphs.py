"""GraphML and GEXF.

networkx builds the whole tree first, with no bound on entities or depth, and invents the nodes
that a damaged file lacks. Expat's events give the nodes and edges in one pass, with their lines.
"""

import re
from dataclasses import dataclass
from typing import Any
from xml.parsers import expat

from jaxbin.core.limits import MAX_NESTING
from jaxbin.io.text import Text
from jaxbin.networks.reading.attributes import Declared, number_or_text
from jaxbin.networks.reading.declared_graph import DeclaredGraph
from jaxbin.networks.reading.file_edges import NODE_TIMES, FileEdges
from jaxbin.networks.reading.xml_edges import OpenEdge, spans_of, usual_name

_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
# Where each element of the graph may stand. Anywhere else its name belongs to some extension.
_PARENTS = {"node": ("graph", "nodes"), "edge": ("graph", "edges"), "hyperedge": ("graph",)}
_COUNTS = {
    "graph": {"node": "parse.nodes", "edge": "parse.edges"},
    "nodes": {"node": "count"},
    "edges": {"edge": "count"},
}


@dataclass(slots=True)
class _Element:
    tag: str
    line: int
    attributes: dict[str, str]
    found: dict[str, int]
    content: str = ""
    edge: OpenEdge | None = None


def read_xml(text: Text) -> FileEdges:
    """The graph in a GraphML or GEXF file, with any nested graphs flattened into it."""
    reader = _Reader(text)
    try:
        for i, block in enumerate(text.blocks()):
            # The text is decoded already, and a declaration after a blank line would be refused.
            if i == 0 and (declaration := _DECLARATION.match(block)):
                block = "\n" * declaration[0].count("\n") + block[declaration.end() :]
            reader.parser.Parse(block)
        reader.parser.Parse("", True)
    except expat.ExpatError as error:
        problem = f"the XML is damaged or cut off: {expat.ErrorString(error.code)}."
        raise text.error(error.lineno, problem) from None
    found = reader.graph.found()
    if reader.defaults:
        own = found.edges.attributes or [{}] * len(found.edges.labels)
        attributes = [reader.defaults | values for values in own]
        return found._replace(edges=found.edges._replace(attributes=attributes))
    return found


class _Reader:
    def __init__(self, text: Text) -> None:
        self.text = text
        self.graph = DeclaredGraph(text)
        self.open: list[_Element] = []
        self.graphs = 0
        self.directed_by_default = False
        self.edge_names: dict[str, str] = {}  # of the attributes of edges, by their keys
        self.edge_defaults: dict[str, str] = {}
        self.declared: dict[str, Declared] = {}
        self.defaults: dict[str, Any] = {}
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.characters
        self.parser.StartDoctypeDeclHandler = self.doctype

    def doctype(self, name: str, system: Any, public: Any, has_definitions: int) -> None:
        if has_definitions:
            raise self.text.error(
                self.parser.CurrentLineNumber,
                "its DOCTYPE has definitions of its own, such as entities, which can expand "
                "without bound. A network needs none: remove the DOCTYPE.",
            )

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag, line = name.rpartition(":")[2], self.parser.CurrentLineNumber
        if len(self.open) >= MAX_NESTING:
            raise self.text.error(line, f"is nested more than {MAX_NESTING} deep, the limit.")
        element = _Element(tag, line, attributes, {})
        if not self.open:
            if tag.lower() not in ("graphml", "gexf"):
                raise self.text.error(line, f"starts with <{tag:.40}>, not <graphml> or <gexf>.")
        elif self.open[-1].tag in _PARENTS.get(tag, ()):
            found = self.open[-1].found
            found[tag] = found.get(tag, 0) + 1
            self.member(element)
        elif tag == "graph":
            self.begin_graph(line, attributes)
        elif tag == "key" and attributes.get("for", "all") in ("edge", "all"):
            key = attributes.get("id", "")
            self.edge_names[key] = attributes.get("attr.name") or attributes.get("yfiles.type", key)
        elif tag == "attribute" and self.open[-1].attributes.get("class") == "edge":
            key = attributes.get("id", "")
            self.edge_names[key] = attributes.get("title") or key
        if tag in _COUNTS and (nodes := attributes.get(_COUNTS[tag].get("node", ""))):
            self.text.node_count(line, nodes)
        if self.text.wants_attributes and self.open:
            self.declare(tag, attributes)
        self.open.append(element)

    def declare(self, tag: str, attributes: dict[str, str]) -> None:
        """Note an attribute of nodes: GraphML's <key>, or GEXF's <attribute>."""
        key = attributes.get("id", "")
        if tag == "key" and attributes.get("for", "all") in ("node", "all"):
            name, kind = attributes.get("attr.name"), attributes.get("attr.type", "")
        elif tag == "attribute" and self.open[-1].attributes.get("class") == "node":
            name, kind = attributes.get("title"), attributes.get("type", "")
        else:
            return
        self.declared[key] = Declared(name or key, kind.lower())

    def keep_attribute(self, element: _Element) -> None:
        """Keep the value or the default in an element that has just closed, if it is a node's."""
        tag, line, given, parent = element.tag, element.line, element.attributes, self.open[-1]
        if tag == "default" and (declared := self.declared.get(parent.attributes.get("id", ""))):
            if parent.tag == "key" or self.open[-2].attributes.get("class") == "node":
                self.defaults[declared.name] = declared.value(self.text, line, element.content)
            return
        if tag == "node" and parent.tag == "nodes" and "label" in given:
            node, declared, written = element, Declared("label", "string"), given["label"]
        elif tag == "data" and parent.tag == "node":
            node, declared, written = parent, self.named(given.get("key")), element.content
        elif tag == "attvalue" and len(self.open) > 1 and self.open[-2].tag == "node":
            declared = self.named(given.get("for") or given.get("id"))
            node, written = self.open[-2], given.get("value", "")
        else:
            return
        values = self.graph.attributes.setdefault(node.attributes.get("id", ""), {})
        if (value := declared.value(self.text, line, written)) in (None, ""):
            return
        if tag == "attvalue" and (spans := spans_of(given)):  # as networkx keeps a changing value
            history = values.setdefault(declared.name, [])
            history = values[declared.name] = history if isinstance(history, list) else []
            history.extend((value, *map(number_or_text, span.values())) for span in spans)
            return
        if tag != "node" and values.get(declared.name, value) != value and value == value:
            raise self.text.error(line, f"a node has two values of {declared.name!r:.60}.")
        values.setdefault(declared.name, value)

    def named(self, key: str | None) -> Declared:
        return self.declared.get(key or "", Declared(key or "", "string"))

    def begin_graph(self, line: int, attributes: dict[str, str]) -> None:
        if len(self.open) == 1:
            self.graphs += 1
            default = attributes.get("edgedefault") or attributes.get("defaultedgetype")
            self.directed_by_default = default == "directed"
        if self.graphs > 1:
            raise self.text.error(line, "a second graph starts here. Save each in its own file.")

    def member(self, element: _Element) -> None:
        line, given = element.line, element.attributes
        if element.tag == "node":
            self.graph.add_node(line, given.get("id"))
            self.note_node_times(given)
        elif element.tag == "edge":
            ends = self.graph.place_ends(line, given.get("source"), given.get("target"))
            element.edge = OpenEdge(ends, given, self.directed_by_default)
        else:
            raise self.text.error(line, "has a hyperedge. Only edges between two nodes are read.")

    def note_node_times(self, given: dict[str, str]) -> None:
        if spans_of(given) and NODE_TIMES not in self.text.notes:
            self.text.notes.append(NODE_TIMES)

    def keep_edge_data(self, element: _Element) -> None:
        """Keep what an element that has just closed says of an edge, or of all edges."""
        tag, given, parent = element.tag, element.attributes, self.open[-1]
        owner = parent if tag == "data" or len(self.open) < 2 else self.open[-2]
        if element.edge:
            for data in element.edge.rows():
                data = self.edge_defaults | data
                self.graph.add_edge(element.line, element.edge.ends, element.edge.directed, data)
        elif tag == "default" and (key := parent.attributes.get("id", "")) in self.edge_names:
            if parent.tag == "key" or owner.attributes.get("class") == "edge":
                self.edge_defaults[usual_name(self.edge_names[key])] = element.content.strip()
        elif tag in ("data", "attvalue") and owner.edge:
            key = given.get("key") or given.get("for") or given.get("id", "")
            value = given.get("value", element.content).strip()
            owner.edge.add_value(usual_name(self.edge_names.get(key, key)), value, given)
        elif tag in ("spell", "slice") and owner.edge:
            owner.edge.spells += spans_of(given)
        elif tag in ("spell", "slice") and owner.tag == "node":
            self.note_node_times(given)

    def characters(self, content: str) -> None:
        if self.open[-1].tag in ("data", "default"):
            self.open[-1].content += content

    def end(self, name: str) -> None:
        element = self.open.pop()
        if self.open:
            self.keep_edge_data(element)
        if self.text.wants_attributes and self.open:
            self.keep_attribute(element)
        for child, key in _COUNTS.get(element.tag, {}).items():
            if digits := element.attributes.get(key):
                declared, found = self.text.count(element.line, digits), element.found.get(child, 0)
                # In a hierarchy the count may include the nodes of lower levels.
                if declared != found and (child == "edge" or declared != len(self.graph)):
                    raise self.text.miscount(element.line, f"{child}s", declared, found)
