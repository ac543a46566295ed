"""From the words of a command line to models, networks and values."""

import argparse
import ast
import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

import jaxbin as jb
from jaxbin.cli.networks import AsLinks, network_in
from jaxbin.core import checks
from jaxbin.models._parameters import Parametrised

DEFAULT_DEGREES = "power_law:2.5,2,10"

_FAMILIES = {"regular": "K", "poisson": "MEAN[,K_MAX]", "power_law": "EXPONENT,K_MIN,K_MAX"}
_SCHEDULE = "infection=0.8,0.2@10,0.5@30"
_MOST_VALUES = 10_000_000


class Parser(argparse.ArgumentParser):
    """A parser whose errors are ordinary exceptions, and which guesses no abbreviations."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")

    def read(self, words: list[str]) -> argparse.Namespace:
        """Parse the words, in any order."""
        arguments, rest = self.parse_known_intermixed_args(words)
        for word in rest:
            checks.choice("option", word.partition("=")[0], self._option_string_actions)
        return arguments

    def add_model(self, **options: Any) -> None:
        """MODEL, which `add_problem` completes."""
        self.add_argument("model", metavar="MODEL", help=", ".join(model_classes()), **options)

    def add_problem(self) -> None:
        """The model's parameters and the network."""
        self.add_argument(
            "parameters",
            nargs="*",
            default=[],
            metavar="name=value",
            help=f"the model's; or a schedule such as {_SCHEDULE}, which is 0.2 from time 10 on",
        )
        network = self.add_mutually_exclusive_group()
        network.add_argument("--network", metavar="FILE", help="a network file")
        network.add_argument(
            "--links",
            action=AsLinks,
            metavar="FILE",
            help="the same, with its weights, directions, layers and times",
        )
        forms = ", ".join(f"{name}:{form}" for name, form in _FAMILIES.items())
        network.add_argument(
            "--degrees", metavar="SPEC", help=f"{forms}, or a table (default {DEFAULT_DEGREES})"
        )
        self.add_argument(
            "--read",
            action="append",
            default=[],
            metavar="name=value",
            help="an option of read_network or read_links",
        )


def model_classes(package: ModuleType = jb.models) -> dict[str, type]:
    """The built-in models by name."""
    named = {name: getattr(package, name) for name in package.__all__}
    return {name: value for name, value in named.items() if isinstance(value, type)}


def model_class(name: str) -> type:
    """The model of this name. One outside `jaxbin.models` has its package before it."""
    prefix, _, bare = name.rpartition(".")
    package: Any = getattr(jb, prefix, None)
    found = model_classes(package).get(bare) if hasattr(package, "__all__") else None
    if found is not None and issubclass(found, Parametrised):
        return found
    classes = model_classes()
    return classes[checks.choice("model", name.removeprefix("models."), classes)]


def value_of(text: str) -> Any:
    """A number, a list, true or false, LOW:HIGH:COUNT, a closure, a duration, or text."""
    if duration := re.fullmatch(r"(gamma|lognormal|weibull|fixed)((?::[-+.\deE]+)+)", text):
        law, numbers = duration[1], duration[2].split(":")[1:]
        form = "fixed:TIME" if law == "fixed" else f"{law}:MEAN:SD"
        if len(numbers) != form.count(":"):
            raise ValueError(f"That duration is written {form}, not {text!r}.")
        return getattr(jb.Duration, law)(*map(float, numbers))
    if moments := re.fullmatch(r"moments:(\d+)(?::(\w+))?", text):
        return jb.Moments(int(moments[1]), moments[2] or "central")
    if text.startswith("exact:"):
        if not (exact := re.fullmatch(r"exact:(\d+)(?::(\d+))?(?::(\d+))?", text)):
            raise ValueError(f"That closure is written exact:RUNS[:SEED[:SIZE]], not {text!r}.")
        return jb.Exact(int(exact[1]), int(exact[2] or 0), size=exact[3] and int(exact[3]))  # type: ignore[arg-type]
    if span := re.fullmatch(r"([-+.\deE]+):([-+.\deE]+):(\d+)", text):
        count = checks.integer(f"the count in {text}", int(span[3]), 1, _MOST_VALUES)
        return np.linspace(float(span[1]), float(span[2]), count)
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError, RecursionError):
        return [value_of(item) for item in text.split(",")] if "," in text.strip(",") else text


def assignments(words: Iterable[str]) -> dict[str, Any]:
    """name=value words as a dict."""
    found: dict[str, Any] = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not (name and equals and text):
            raise ValueError(f"Expected name=value, such as infection=0.4, not {word!r}.")
        if name in found:
            raise ValueError(f"{name} is given twice.")
        found[name] = value_of(text)
    return found


def observed_of(text: str, states: object) -> str | tuple[str, ...] | dict[str, Any]:
    """A state, several such as E,I, or weights such as +=1,-=-1."""
    if isinstance(states, tuple | list) and text in states:
        return text
    if "=" in text:
        return assignments(text.split(","))
    return tuple(text.split(",")) if "," in text else text


def initial_of(text: str) -> float | dict[str, Any]:
    """A number, or shares by state such as E=0.02,I=0.01."""
    if "=" in text:
        return assignments(text.split(","))
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number, or shares such as E=0.02,I=0.01, not {text!r}"
        ) from None


def schedule_of(text: str) -> jb.Schedule:
    """A first value, and then VALUE@TIME for each switch."""
    # A value may be a table in brackets, whose own commas do not count.
    parts = re.findall(r"(?:\[\[.*?\]\]|[^,])+", text)
    first, *later = [part.split("@") for part in parts]
    try:
        (value,), times = first, [float(time) for _, time in later]
        values = [ast.literal_eval(value) for value in (value, *(value for value, _ in later))]
    except (ValueError, SyntaxError):
        raise ValueError(
            f"A schedule is a first value and then VALUE@TIME for each switch, as in {_SCHEDULE}, "
            f"not {text!r}."
        ) from None
    return jb.Schedule(times, values)


def model_of(name: str, words: Iterable[str], varied: dict[str, Any] | None = None) -> Any:
    """The model. Parameters that will be `varied` need no value of their own."""
    kind = model_class(name)
    fields = dataclasses.fields(kind)
    values = {f.name: (varied or {})[f.name] for f in fields if f.name in (varied or {})}
    words = list(words)
    values |= assignments(words)
    for key, _, text in (word.partition("=") for word in words if "@" in word):
        values[key] = schedule_of(text)
    for key, _, text in (word.partition("=") for word in words if word.startswith("observed=")):
        values[key] = observed_of(text, getattr(kind, "states", ()))
    for key in values:
        checks.choice(f"parameter of {name}", key, [field.name for field in fields])
    for field in fields:
        if field.name not in values and field.default is dataclasses.MISSING:
            raise ValueError(f"{name} needs {field.name}=VALUE.")
    return kind(**values)


def network_of(arguments: argparse.Namespace, attributes: bool = False) -> Any:
    """The graph or the degree distribution."""
    if arguments.network is not None:
        options: dict[str, Any] = {"attributes": attributes} | assignments(arguments.read)
        return network_in(arguments.network, bool(arguments.links), options)
    if arguments.read:
        raise ValueError("--read applies only with --network or --links.")
    spec = arguments.degrees or DEFAULT_DEGREES
    family, colon, numbers = spec.partition(":")
    if not colon or Path(spec).exists():
        return jb.read_degrees(spec)
    build = getattr(jb.Degrees, checks.choice("degree distribution", family, _FAMILIES))
    try:
        return build(*map(value_of, numbers.split(",")))
    except TypeError:
        raise ValueError(f"--degrees takes {family}:{_FAMILIES[family]}, not {spec}.") from None


def output_path(text: str) -> Path:
    """A place for a file, checked before the work that fills it."""
    path = Path(text)
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {text}: it must name a file in a folder that exists.")
    return path
