"""A digest of any argument, equal in every process for arguments that mean the same.

Saved sweeps hold these digests. To change one is to change the file format.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import numbers
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Set, ValuesView
from typing import Any

import jax
import networkx as nx
import numpy as np
from scipy import sparse

from jaxbin.models._per_group import PerGroup
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.groups import Groups
from jaxbin.networks.links import Links
from jaxbin.sweeps.grid import is_key
from jaxbin.sweeps.labels import MANTISSA_BITS, Number, as_number, is_long, rounded
from jaxbin.sweeps.text import function_name

# A function may mention a figure or a client, which leads to more objects than the stack holds.
_DEEPEST = 100
# Each of SciPy's distributions holds this.
_GLOBAL_GENERATOR = np.random.random.__self__  # type: ignore[attr-defined]
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


class Exactness(enum.Enum):
    """Which numbers keep every digit. In all but `ROUNDED`, so do keys and the items of sets."""

    ROUNDED = enum.auto()
    INTEGERS = enum.auto()
    WHOLE_NUMBERS = enum.auto()  # floats too, up to 2**53, from where on every float is whole


def fingerprint(value: Any) -> str:
    """The digest of a value, in which all of a user's functions and classes look alike."""
    return Digester().digest(value)


class Digester:
    """Digests values. Code in an installed package counts by its name.

    Other code is the user's, as is that of a package that defines one of `owners`. It adds to a
    digest what `read_code` returns for it, and sets `met_code`.

    Unless it is `ROUNDED`, it notes in `roundable` the labels that rounding could confuse. With
    `sorts_groups` it then also ignores the order of a `PerGroup`, and notes its size in
    `group_counts`.
    """

    def __init__(
        self,
        owners: Iterable[Any] = (),
        read_code: Callable[[Any], list[Any]] | None = None,
        exactness: Exactness = Exactness.ROUNDED,
    ) -> None:
        self.met_code = False
        self.exactness, self.sorts_groups = exactness, True
        self.roundable: set[Number] = set()
        self.group_counts: set[int] = set()
        self._packages = {"__main__", *(_package(inspect.unwrap(o)) for o in owners)} - {"jaxbin"}
        self._read_code = read_code
        # Each value is kept with its digest, or a later one could take over its id.
        self._seen: dict[int, tuple[Any, str]] = {}
        self._depth = 0

    def digest(self, value: Any) -> str:
        if value is None or isinstance(value, str | bytes | bool | np.bool_):
            return _hash(ascii(value.item() if isinstance(value, np.generic) else value))
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, "itself")
            if self._depth == _DEEPEST:
                return "itself"
            self._depth += 1
            parts = self._numbers(value) or map(self.digest, self._parts(value))
            self._seen[id(value)] = (value, _hash(*parts))
            self._depth -= 1
        return self._seen[id(value)][1]

    def label(self, value: object) -> str:
        """Text for a label or a collection of labels, which is the same only for equal ones."""
        if hasattr(value, "tolist") and not isinstance(value, type) and not is_key(value):
            value = value.tolist()
        if isinstance(value, str):
            return ascii(value)
        if (number := as_number(value)) is not None:
            if isinstance(number, float) or is_long(number):
                self.roundable.add(number)
            return repr(number)
        if isinstance(value, Mapping | Set):
            items = value.items() if isinstance(value, Mapping) else value
            return "{" + ",".join(sorted(map(self.label, items))) + "}"
        if isinstance(value, list | tuple | range | ValuesView):
            return "[" + ",".join(map(self.label, value)) + "]"
        return f"<{self.digest(value)}>"

    def _numbers(self, value: object) -> list[str | bytes] | None:
        """Numbers by value alone: 1 is 1.0, and a list is an array."""
        if isinstance(value, numbers.Integral) and abs(int(value)) >= 2**MANTISSA_BITS:
            return ["integer", str(value)]
        if (array := _as_array(value)) is None:
            return None
        kept = np.asarray(rounded(array), "<f8")
        lost = [] if self.exactness is Exactness.ROUNDED else self._lost_digits(value, kept)
        return ["numbers", str(array.shape), kept.tobytes(), *lost]

    def _lost_digits(self, value: object, kept: np.ndarray) -> list[str]:
        """The place and value of each label that `kept` has rounded."""
        places = np.flatnonzero(abs(kept) >= 2**MANTISSA_BITS).tolist()
        given = np.asarray(value, object).ravel() if places else ()
        found = {i: int(given[i]) for i in places if self._is_label(given[i])}
        self.roundable.update(found.values())
        return [f"{i}:{label}" for i, label in found.items() if label != float(kept.flat[i])]

    def _is_label(self, number: float) -> bool:
        is_whole = abs(number) < 2**53 and float(number).is_integer()
        takes_floats = self.exactness is Exactness.WHOLE_NUMBERS
        return isinstance(number, numbers.Integral) or (takes_floats and is_whole)

    def _labelled_parts(self, value: object) -> list[object] | None:
        if isinstance(value, Mapping):
            pairs = (self.label(key) + self.digest(item) for key, item in value.items())
            return ["mapping", _hash(*sorted(pairs))]
        if isinstance(value, Set):
            return ["labels", self.label(value)]
        if isinstance(value, ValuesView):
            return ["list", *value]
        if not isinstance(value, PerGroup) or value.labels is None or not value.ndim:
            return None
        texts = list(map(self.label, value.labels))
        order = list(range(len(texts)))
        if self.sorts_groups:
            order.sort(key=texts.__getitem__)
            self.group_counts.add(len(texts))
        values = np.asarray(value.values)[..., order]
        return ["per group", _hash(*(texts[i] for i in order)), values, value.default]

    def _parts(self, value: Any) -> Iterable[Any]:
        if self.exactness is not Exactness.ROUNDED and (parts := self._labelled_parts(value)):
            return parts
        if isinstance(value, list | tuple | range):
            return ["list", *value]
        if isinstance(value, Mapping | Set):
            items = value.items() if isinstance(value, Mapping) else value
            return ["set", *sorted(map(self.digest, items))]
        if is_key(value):
            return ["key", jax.random.key_data(value)]
        if isinstance(value, np.ndarray):
            return ["array", (value if self._read_code else value.astype(str)).tolist()]
        if isinstance(value, Degrees):
            return ["degrees", value.degrees, value.probabilities]
        if isinstance(value, Groups):
            return ["groups", value._digest]
        if isinstance(value, Links):
            return ["links", value._digest]
        if isinstance(value, nx.Graph):
            return _graph(value)
        if sparse.issparse(value):
            matrix = sparse.csr_array(value, copy=True)
            matrix.sum_duplicates()
            return ["matrix", matrix.shape, matrix.indptr, matrix.indices, 1.0 * matrix.data]
        is_code = callable(value) or inspect.ismodule(value)
        return self._code(value) if is_code else self._object(value)

    def _code(self, value: Any) -> Iterable[Any]:
        if isinstance(value, functools.partial):
            return ["partial", value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return ["method", value.__func__, value.__self__]
        if isinstance(value, type | types.FunctionType | types.ModuleType) and self.is_users(value):
            self.met_code = True
            return ["code", *(self._read_code(value) if self._read_code else [])]
        if isinstance(value, type):
            return ["class", function_name(value)]
        if inspect.ismodule(value):
            return ["module", value.__name__]
        # One of jaxbin's own functions keeps its identity when it gains or loses a decorator.
        if function_name(value).startswith("jaxbin.") and hasattr(value, "__name__"):
            return ["name", function_name(value)]
        # A library's function that was made on request, as by optax.sgd(0.1), holds that request.
        if self._read_code and inspect.isfunction(value) and not _is_importable(value):
            return ["closure", value.__code__.co_qualname, list(closure_of(value).values())]
        if hasattr(value, "__wrapped__"):
            return ["wrapper", value.__wrapped__]
        return ["name", function_name(value)] if hasattr(value, "__name__") else self._object(value)

    def _object(self, value: Any) -> list[Any]:
        if isinstance(value, property | functools.cached_property | classmethod):
            return ["accessor", *(getattr(value, a, None) for a in ("fget", "func", "__func__"))]
        if dataclasses.is_dataclass(value):
            names = [f.name for f in dataclasses.fields(value) if not _is_unused(f, value)]
            return ["fields", type(value), {name: getattr(value, name, None) for name in names}]
        # A generator that the code names may be seeded anew in each process.
        generator = self._read_code and isinstance(value, np.random.Generator)
        if generator or value is _GLOBAL_GENERATOR or isinstance(value, Iterator):
            return ["opaque", type(value)]
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:
            # Files, locks and connections have no content that could be compared.
            return ["opaque", type(value)]
        if isinstance(recipe, str):
            return ["name", recipe]
        content = [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]
        return ["object", type(value), *content]

    def is_users(self, value: Any) -> bool:
        """Whether the user wrote this function, class or module."""
        package = _package(value)
        if package in self._packages:
            return True
        if package == "jaxbin" or package in sys.stdlib_module_names:
            return False
        return not str(getattr(sys.modules.get(package), "__file__", "")).startswith(_INSTALLED)


def closure_of(function: types.FunctionType) -> dict[str, Any]:
    """The variables that a function takes from the functions around it."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    return found


def _is_unused(field: dataclasses.Field, owner: Any) -> bool:
    """Whether a field that was added after a release holds its default, or never counts."""
    value = getattr(owner, field.name, None)
    return "derived" in field.metadata or (
        "added" in field.metadata and type(value) is type(field.default) and value == field.default
    )


def _is_importable(function: types.FunctionType) -> bool:
    """Whether a library offers it by name. A user's decorated function does not count."""
    module = sys.modules.get(function.__module__)
    offered = getattr(module, function.__name__, None) is function
    return offered and _package(module) == _package(function)


def _hash(*parts: str | bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update((part.encode() if isinstance(part, str) else part) + b"\0")
    return digest.hexdigest()[:32]


def _as_array(value: object) -> np.ndarray | None:
    """The value as an array of numbers, if it is one."""
    if isinstance(value, list | tuple | range):
        if not _holds_numbers(value):
            return None
    elif not isinstance(value, numbers.Real | np.ndarray | jax.Array) or is_key(value):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None


def _holds_numbers(items: Any, depth: int = 4) -> bool:
    return all(
        depth > 0 and _holds_numbers(item, depth - 1)
        if isinstance(item, list | tuple)
        else isinstance(item, numbers.Real)
        for item in items
    )


def _graph(graph: nx.Graph) -> list[Any]:
    """Nodes, edges and their attributes, in whatever order they were added."""

    def attributes(data: dict) -> str:
        return str(sorted(map(ascii, data.items()))) if data else ""

    name = {node: ascii(node.item() if isinstance(node, np.generic) else node) for node in graph}
    ends = list if graph.is_directed() else sorted
    nodes = [name[node] + attributes(data) for node, data in graph.nodes(data=True)]
    edges = [
        " ".join(ends((name[u], name[v]))) + attributes(data)
        for u, v, data in graph.edges(data=True)
    ]
    return ["graph", graph.is_directed(), _hash(*sorted(nodes)), _hash(*sorted(edges))]


def _package(value: Any) -> str:
    if isinstance(value, functools.partial):
        return _package(value.func)
    if inspect.isfunction(value):
        # A wrapper, such as jax.grad(f), copies the __module__ of what it wraps.
        return str(value.__globals__.get("__name__")).partition(".")[0]
    name = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    return str(name).partition(".")[0]
