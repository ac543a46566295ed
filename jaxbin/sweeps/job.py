"""A sweep's arguments, checked, and the call that they make at one point."""

import dataclasses
import difflib
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxbin.closures.catalogue import as_closure
from jaxbin.closures.sampled import Sampled
from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.core.seeds import seed_sequence, seed_words
from jaxbin.core.status import SolverError, Status
from jaxbin.models._duration import is_duration
from jaxbin.models._entries import Entry, choose_entry, entries, has_entries
from jaxbin.models._multistate import MultiStateModel
from jaxbin.models._parameters import Parametrised, entries_of, parameters
from jaxbin.models._timed_moves import differ_in_durations
from jaxbin.networks.groups import groups_of
from jaxbin.sweeps.grid import Axis, Grid, as_grid, is_key
from jaxbin.sweeps.outcomes import Outcomes, named_values, raised, succeeded
from jaxbin.sweeps.text import function_name

# These are faults of the code and not of the point, so carrying on would only waste the grid.
_MISTAKES = (TypeError, NameError, AttributeError, ImportError)
# At the end the results are in memory three times: as parts, merged, and as the image of the file.
_COPIES = 3
_MOST_PARTS = 1000
_RESERVED = {
    "throw": "a sweep gives each point a status instead",
    "progress": "a sweep has one bar of its own",
}
_NOT_AN_AXIS = {
    "ts": "pass all the times at once, as ts=",
    "threads": "it does not change any result",
    **dict.fromkeys(["status", "message", "point_seed"], "the dataset uses that name"),
}


@dataclasses.dataclass(frozen=True)
class Job:
    """`analysis(model, network, **options)` at each point of `grid`.

    `keywords` holds the default of each keyword that the analysis names. `seed` is the one from
    which the points' seeds derive.
    """

    analysis: Callable[..., Any]
    model: Parametrised
    network: Any
    grid: Grid
    options: dict[str, Any]
    keywords: dict[str, Any]
    seed: Any

    @functools.cached_property
    def fields(self) -> list[str]:
        """The keys of the grid that belong to the model."""
        return [name for name in self.grid.names if name in [*_fields(self.model), *self._entries]]

    @functools.cached_property
    def _entries(self) -> dict[str, Entry]:
        return entries_of(self.model)

    @property
    def fixed_fields(self) -> dict[str, Any]:
        """The model's fields that are not swept."""
        return {n: getattr(self.model, n) for n in _fields(self.model) if n not in self.fields}

    @property
    def recorded_options(self) -> dict[str, Any]:
        """The options that can change a result."""
        return {name: self.options[name] for name in sorted(self.options) if name != "threads"}

    @property
    def points_per_part(self) -> int:
        """The fewest points that are worth a file of their own, or a message to a worker."""
        return math.ceil(self.grid.size / _MOST_PARTS)

    @property
    def whole_seed(self) -> int | None:
        """The seed as one number, even if it was given as a key."""
        if self.seed is None:
            return None
        high, low = np.asarray(seed_words(self.seed))[-2:].tolist()
        return high * 2**32 + low

    @functools.cached_property
    def batched(self) -> list[str]:
        """The keys that `vmap` may run over: none, unless the analysis reports failure as data.

        Simulations gain nothing by it, and share the cores among their own runs.
        """
        swept = [
            value for axis in self.grid.axes if axis.name == "closure" for value in axis.values
        ]
        closures = [*swept, (self.keywords | self.options).get("closure")]
        if "throw" not in self.keywords or any(isinstance(each, Sampled) for each in closures):
            return []
        return [axis.name for axis in self.grid.axes if self._is_continuous(axis)]

    @functools.cached_property
    def seeds(self) -> np.ndarray | None:
        """A seed for each point. All differ, and 31 bits suit every generator."""
        if self.seed is None:
            return None
        start, stride = seed_sequence(self.seed).generate_state(2).astype(np.int64) % 2**31
        return (start + (stride | 1) * np.arange(self.grid.size)) % 2**31

    def values(self, point: int) -> dict[str, Any]:
        """All that sets one point apart."""
        seed = {} if self.seeds is None else {"seed": int(self.seeds[point])}
        return self.grid.values(point) | seed

    def model_at(self, values: Mapping[str, Any]) -> Parametrised:
        changes = {name: values[name] for name in self.fields}
        return self.model.replace(**changes) if changes else self.model

    def call(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The analysis's named results. `values` may be traced."""
        quiet = {name: False for name in _RESERVED if name in self.keywords}
        options = self.options | quiet | {k: v for k, v in values.items() if k not in self.fields}
        network = options.pop("network", self.network)
        if is_key(self.seed) or np.shape(self.seed) == (2,):
            options["seed"] = jax.random.key(options["seed"])
        model = self.model_at(values)
        result = self.analysis(model, network, **options)
        return named_values(result, functools.partial(_is_label, model, network))

    def refusal(self, point: int) -> Outcomes | None:
        """The outcome of a point whose values the model does not accept."""
        try:
            self.model_at(self.grid.values(point))
        except ValueError as error:
            return raised(point, Status.INVALID_MODEL, error)
        return None

    def run(self, point: int) -> Outcomes:
        """One point, outside any JAX transformation."""
        if refusal := self.refusal(point):
            return refusal
        try:
            values = {name: np.asarray(v) for name, v in self.call(self.values(point)).items()}
        except _MISTAKES as error:
            error.add_note(f"The sweep was at {self.grid.describe(point)}.")
            raise
        except SolverError as error:
            return raised(point, error.status, error)
        except Exception as error:
            return raised(point, Status.FAILED, error)
        self.require_room(values.values())
        return succeeded([point], {name: value[None] for name, value in values.items()})

    def require_room(self, results: Iterable[Any]) -> None:
        """Refuse the sweep if arrays like those of one point would not fit for all of them."""
        per_point = sum(result.size * result.dtype.itemsize for result in results)
        require_memory(
            _COPIES * per_point * self.grid.size,
            f"A sweep of {self.grid.size:,} such results",
            "Use fewer points, times or runs, or sweep a function that returns a summary.",
        )

    def _is_continuous(self, axis: Axis) -> bool:
        if not axis.numeric:
            return False
        if axis.name in self.fields:
            is_number = axis.name in parameters(self.model) or axis.name in self._entries
            return is_number and not self._changes_stages(axis)
        # Whole numbers, even as floats, are counts such as size=1e4, and may set shapes.
        return axis.name == "initial" or not all(float(v).is_integer() for v in axis.values)

    def _changes_stages(self, axis: Axis) -> bool:
        """Whether it changes a `Duration`. Each point then takes only the stages that it needs."""
        if is_duration(getattr(self.model, axis.name.partition(".")[0])):
            return True
        try:
            ends = [self.model.replace(**{axis.name: end(axis.values)}) for end in (min, max)]
            return differ_in_durations(*ends)
        except (ValueError, TypeError):
            return False  # the points themselves will say what is wrong


def as_job(analysis: Any, model: Any, network: Any, over: Any, options: dict[str, Any]) -> Job:
    """The job for a user's arguments. Every name is checked here, before any work."""
    if not callable(analysis):
        raise TypeError(
            f"analysis must be a function, such as jaxbin.steady_state, not {analysis!r:.80}."
        )
    if not isinstance(model, Parametrised):
        raise TypeError(f"model must be a model, such as models.SIS(0.5), not {model!r:.80}.")
    if checks.is_traced((model, network, list(options.values()))):
        raise TypeError("sweep returns a dataset, so it cannot run under jit, vmap or grad.")
    grid = as_grid(over)
    keywords, takes_any = _keywords(analysis)
    for name in options:
        if name in _RESERVED:
            raise TypeError(f"sweep does not take {name}=: {_RESERVED[name]}.")
        if not takes_any:
            checks.choice(f"option of {function_name(analysis)}", name, keywords)
    for axis in grid.axes:
        if not _is_entry(axis, model, grid):
            _check_key(axis.name, model, options, keywords, takes_any)
    if "network" in grid.names and network is not None:
        raise ValueError("over has the networks, so pass None as the network.")
    _check_complete(analysis, keywords, [*options, *grid.names])
    if function_name(analysis).startswith("jaxbin."):
        _check_closures(grid)
    options = {k: _reusable(v) if k == "initial_nodes" else v for k, v in options.items()}
    seed = None if "seed" in grid.names else _base_seed(options, keywords)
    return Job(analysis, model, network, grid, options, keywords, seed)


def _is_label(model: Parametrised, network: object, key: Hashable) -> bool:
    """Whether this is one of the model's named states, or of the network's groups."""
    groups = groups_of(network)
    is_state = isinstance(model, MultiStateModel) and key in model.states
    return is_state or (groups is not None and key in groups._positions)


def _reusable(nodes: object) -> object:
    """An iterator, such as a graph's `neighbors`, would be empty from the second point on."""
    if isinstance(nodes, dict):
        return {state: _reusable(listed) for state, listed in nodes.items()}
    return list(nodes) if isinstance(nodes, Iterator) else nodes


def _fields(model: Parametrised) -> list[str]:
    return [field.name for field in dataclasses.fields(model)]


def _is_entry(axis: Axis, model: Parametrised, grid: Grid) -> bool:
    """Whether the axis is one number within a parameter, such as "infection.times[0]"."""
    name, dot, _ = str(axis.name).partition(".")
    if not (dot and has_entries(getattr(model, name, None))):
        return False
    choose_entry("key of over", axis.name, entries(name, getattr(model, name)))
    if name in grid.names:
        raise ValueError(f"over has both {name} and a number in it, {axis.name}. Keep one.")
    if not axis.numeric:
        raise TypeError(f"over[{axis.name!r}] must be a list of numbers.")
    return True


def _keywords(analysis: Callable[..., Any]) -> tuple[dict[str, Any], bool]:
    """The default of each argument after the network, and whether others are accepted too."""
    signature = inspect.signature(analysis)
    try:
        taken = signature.bind_partial(None, None).arguments
    except TypeError:
        raise TypeError(
            f"analysis must take (model, network, ...), but {function_name(analysis)} takes "
            f"{signature}."
        ) from None
    rest = [item for item in signature.parameters.values() if item.name not in taken]
    named = [item for item in rest if item.kind in (item.POSITIONAL_OR_KEYWORD, item.KEYWORD_ONLY)]
    takes_any = any(item.kind is item.VAR_KEYWORD for item in rest)
    return {item.name: item.default for item in named}, takes_any


def _check_key(
    name: Any, model: Parametrised, options: dict, keywords: dict, takes_any: bool
) -> None:
    if reason := (_RESERVED | _NOT_AN_AXIS).get(name):
        raise ValueError(f"over cannot have the key {name!r}: {reason}.")
    # With **options any word could be meant, but one this close to a parameter is a slip.
    is_word = isinstance(name, str) and name.isidentifier()
    if not (takes_any and is_word) or difflib.get_close_matches(name, _fields(model), cutoff=0.85):
        allowed = [key for key in keywords if key not in _RESERVED | _NOT_AN_AXIS]
        checks.choice("key of over", name, [*_fields(model), *allowed, "network"])
    if name in options:
        raise ValueError(f"{name} is given both in over and as an option. Keep one.")
    if name in _fields(model) and name in [*keywords, "network"]:
        raise ValueError(
            f"over's key {name!r} is both a field of {type(model).__name__} and an argument of "
            "the analysis. Rename one of them."
        )


def _check_complete(analysis: Callable[..., Any], keywords: dict, given: list[str]) -> None:
    required = [name for name, default in keywords.items() if default is inspect.Parameter.empty]
    if missing := [name for name in required if name not in [*given, *_RESERVED]]:
        raise TypeError(
            f"{function_name(analysis)} needs {' and '.join(missing)}, as an option of sweep or "
            "as a key of over."
        )


def _check_closures(grid: Grid) -> None:
    for axis in grid.axes:
        if axis.name == "closure":
            for closure in axis.values:
                if not isinstance(closure, Sampled):
                    as_closure(closure)


def _base_seed(options: dict[str, Any], keywords: dict[str, Any]) -> Any:
    """Take the seed out of the options. A default seed counts, or all points would share it."""
    seed = options.get("seed", keywords.get("seed"))
    if seed is not None:
        seed_words(seed)
        options.pop("seed", None)
    return seed
