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
from jaxbin.networks.adjacency import Edges
from jaxbin.networks.reading.attributes import Declared
from jaxbin.networks.reading.labels import DeclaredGraph, is_weight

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


def read_xml(text: Text) -> Edges:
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
    edges = reader.graph.edges()
    if reader.defaults:
        own = edges.attributes or [{}] * len(edges.labels)
        return edges._replace(attributes=[reader.defaults | values for values in own])
    return edges


class _Reader:
    def __init__(self, text: Text) -> None:
        self.text = text
        self.graph = DeclaredGraph(text)
        self.open: list[_Element] = []
        self.graphs = 0
        self.directed_by_default = False
        self.weight_keys = {"weight"}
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
        if not self.open:
            if tag.lower() not in ("graphml", "gexf"):
                raise self.text.error(line, f"starts with <{tag:.40}>, not <graphml> or <gexf>.")
        elif self.open[-1].tag in _PARENTS.get(tag, ()):
            found = self.open[-1].found
            found[tag] = found.get(tag, 0) + 1
            self.member(tag, line, attributes)
        elif tag == "graph":
            self.begin_graph(line, attributes)
        elif tag == "key" and attributes.get("attr.name", "").lower() == "weight":
            self.weight_keys.add(attributes.get("id", ""))
        if tag in _COUNTS and (nodes := attributes.get(_COUNTS[tag].get("node", ""))):
            self.text.node_count(line, nodes)
        if self.text.wants_attributes and self.open:
            self.declare(tag, attributes)
        self.open.append(_Element(tag, line, attributes, {}))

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

    def member(self, tag: str, line: int, attributes: dict[str, str]) -> None:
        if tag == "node":
            self.graph.add_node(line, attributes.get("id"))
        elif tag == "edge":
            self.graph.add_edge(line, attributes.get("source"), attributes.get("target"))
            own = attributes.get("directed") or attributes.get("type")
            self.graph.directed |= own in ("true", "directed") if own else self.directed_by_default
            self.graph.weighted |= is_weight(attributes.get("weight", ""))
        else:
            raise self.text.error(line, "has a hyperedge. Only edges between two nodes are read.")

    def characters(self, content: str) -> None:
        if self.text.wants_attributes and self.open[-1].tag in ("data", "default"):
            self.open[-1].content += content
        if (
            len(self.open) > 1
            and self.open[-2].tag == "edge"
            and self.open[-1].attributes.get("key") in self.weight_keys
        ):
            self.graph.weighted |= is_weight(content.strip())

    def end(self, name: str) -> None:
        element = self.open.pop()
        if self.text.wants_attributes and self.open:
            self.keep_attribute(element)
        for child, key in _COUNTS.get(element.tag, {}).items():
            if digits := element.attributes.get(key):
                declared, found = self.text.count(element.line, digits), element.found.get(child, 0)
                # In a hierarchy the count may include the nodes of lower levels.
                if declared != found and (child == "edge" or declared != len(self.graph)):
                    raise self.text.miscount(element.line, f"{child}s", declared, found)
