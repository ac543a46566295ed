"""A Sphinx extension that makes the site's contents, so that no list of them is kept by hand.

The pages are those in the README's tables. The API pages are written from `jaxbin/__init__.pyi`.
"""

import inspect
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, GoogleDocstring

import jaxbin
from jaxbin.analysis.bifurcation.continuation import Branch
from jaxbin.analysis.scaling import Distribution
from jaxbin.fitting.counts.forecast import Forecast
from jaxbin.simulation.states import NodeStates

ROOT = Path(__file__).parents[2]
API = ROOT / "docs" / "api"
_NAMESPACES = {"models": "Built-in models", "sir": "Annealed SIR", "plot": "Plots"}
_SHORTER = {
    r"TypeAliasForwardRef\('(\w+)'\)": r"\1",
    r"[~\w.]*Array \| [~\w.]*ndarray \| [~\w.| ]*complex": "ArrayLike",
    r"jaxlib\._jax\.": "",
    r"<dataclasses._MISSING_TYPE object>": "...",
}


def sections() -> Iterator[tuple[str, Any, list[str]]]:
    """The title, the module and the names of each API page."""
    stub = (ROOT / "jaxbin" / "__init__.pyi").read_text(encoding="utf-8")
    for title, lines in re.findall(r"^# (.+)\n((?:from .+\n)+)", stub, re.M):
        names = re.findall(r" as (\w+)", lines)
        if own := [name for name in names if name not in _NAMESPACES]:
            yield title.partition(",")[0], jaxbin, own
        for name in names:
            if name in _NAMESPACES:
                yield _NAMESPACES[name], getattr(jaxbin, name), getattr(jaxbin, name).__all__


def _results_of(value: Any) -> list[type]:
    """The classes that users get from a function, but cannot import."""
    if inspect.isclass(value):
        return []
    function = inspect.unwrap(value)
    kind = function.__globals__.get(str(function.__annotations__.get("return")))
    if not inspect.isclass(kind) or "What `" not in (kind.__doc__ or ""):
        return []
    parts = {"Diagram": [Branch], "CriticalPoint": [Distribution], "Simulation": [NodeStates]}
    parts |= {"Fit": [Forecast]}
    return [kind, *parts.get(kind.__name__, [])]


def _entry(name: str, value: Any) -> str:
    if not inspect.isclass(value):
        return f".. autofunction:: {name}\n"
    # What a class only implements for its base, as a model does its rates, is described there.
    skipped = [member for member in vars(value) if _is_inherited(value, member)]
    options = "   :members:\n" + f"   :exclude-members: {', '.join(skipped)}\n" * bool(skipped)
    return f".. autoclass:: {name}\n{options}" + "\n   .. automethod:: replace\n" * (
        name == "Model"
    )


def _is_inherited(kind: type, name: str) -> bool:
    documented = getattr(vars(kind)[name], "__doc__", None)
    return not documented and any(hasattr(base, name) for base in kind.__mro__[1:])


def write_api(app: Sphinx) -> None:
    shutil.rmtree(API, ignore_errors=True)
    API.mkdir()
    for index, (title, module, names) in enumerate(sections()):
        parts = [f"{title}\n{'=' * len(title)}\n", f".. currentmodule:: {module.__name__}\n"]
        if module is not jaxbin:
            parts.append(f"These names are in ``{module.__name__}``. {module.__doc__}\n")
        for name in names:
            value = getattr(module, name)
            parts += [_entry(name, value), *map(_result_entry, _results_of(value))]
        file = API / f"{index}-{title.lower().replace(' ', '-')}.rst"
        file.write_text("\n".join(parts), encoding="utf-8")


def _result_entry(kind: type) -> str:
    """A result under its bare name, with its properties and methods, and no constructor."""

    def indented(value: Any, depth: int) -> str:
        config = Config(napoleon_use_ivar=True, napoleon_use_rtype=False)
        lines = GoogleDocstring(inspect.getdoc(value) or "", config).lines()
        return "".join(f"{'   ' * depth}{line}".rstrip() + "\n" for line in lines)

    text = f".. py:class:: {kind.__name__}\n\n{indented(kind, 1)}"
    for name, member in inspect.getmembers(kind):
        function = getattr(member, "fget", member)
        function = inspect.unwrap(getattr(function, "__func__", function))
        ours = inspect.isfunction(function) and function.__module__.startswith("jaxbin")
        if ours and function.__doc__ and not name.startswith("_") and name != "quantities":
            arguments = ", ".join(list(inspect.signature(function).parameters)[1:])
            head = (
                f"property:: {name}"
                if isinstance(member, property)
                else f"method:: {name}({arguments})"
            )
            text += f"\n   .. py:{head}\n\n{indented(function, 2)}"
    return text


def shorten_types(
    app: Sphinx, what: str, name: str, value: Any, options: Any, arguments: Any, result: Any
) -> tuple[Any, Any]:
    """Signatures with the names of docs/api.md, where Sphinx would spell those types out."""

    def short(text: str | None) -> str | None:
        for pattern, replacement in _SHORTER.items():
            text = text and re.sub(pattern, replacement, text)
        return text

    # Users get a State from jaxbin, and never call its constructor.
    return ("", None) if value is jaxbin.State else (short(arguments), short(result))


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "README":
        for title, table in re.findall(r"^### (.+)\n\n((?:\|.+\n)+)", source[0], re.M):
            links = re.findall(r"\[(.+?)\]\((.+?)\)", table)
            entries = "".join(f"{text} <{path}>\n" for text, path in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n{entries}```\n"
    elif page == "docs/api":
        source[0] += "\n## Contents\n\n```{toctree}\n:glob:\n:maxdepth: 2\napi/*\n```\n"


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_api)
    app.connect("autodoc-process-signature", shorten_types)
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
