"""A digest of a model's rates, evaluated afresh at the points and on the networks of a sweep."""

import hashlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxbin.closures.by_node.rates import probes_of
from jaxbin.models._base import Model, PairModel
from jaxbin.models._cells import cell_count, list_cells
from jaxbin.models._link_sums import groups_of_nodes, link_sums
from jaxbin.models._multistate import MultiStateModel, rates_of_moves, scheme_of
from jaxbin.models._per_group import in_group
from jaxbin.models._rates import as_model, tabulate, two_moves
from jaxbin.models._scheme import Scheme
from jaxbin.models._timed_moves import durations_of
from jaxbin.models._timetable import timetable
from jaxbin.networks.degrees import as_degrees
from jaxbin.networks.groups import groups_of
from jaxbin.networks.links import Links, links_of
from jaxbin.sweeps.fingerprint import fingerprint
from jaxbin.sweeps.grid import Grid
from jaxbin.sweeps.job import Job

_MOST_CELLS = 5_000_000
_MOST_RATES = 2_000_000_000
_SHARES = np.linspace(0, 1, 34)[1:-1]
_VALUES_IN_BRACKET = 7


def rates_digest(job: Job) -> str | None:
    """None if the rates cannot be evaluated, or are too many."""
    axes = [*job.fields, "network", "parameter", "bracket"]
    grid = Grid(tuple(axis for axis in job.grid.axes if axis.name in axes))
    digest, cells, count = hashlib.sha256(), {}, 0
    try:
        for point in range(grid.size):
            values = {"network": job.network} | job.options | grid.values(point)
            for given in _models(job, values):
                scheme = scheme_of(model := as_model(given, network := values["network"]))
                links, key = links_of(network), (id(network), scheme.kind_count)
                if not (links or key in cells):
                    cells[key] = _cells(network, key[1], _uses_mean_field(job))
                for constant in timetable(model).models():
                    tables = (
                        _probed(constant, scheme, network, links)
                        if links
                        else _tables(constant, scheme, *cells[key])
                    )
                    tables += _laws(constant)
                    count += sum(table.size for table in tables)
                    digest.update(fingerprint(tables).encode())
            if count / (point + 1) * grid.size > _MOST_RATES:
                return None
    except Exception:
        # The analysis will report a fault of the model's, and resuming will warn.
        return None
    return digest.hexdigest()[:32]


def rates_are_sampled(job: Job) -> bool:
    """Whether the analysis reads rates between those in the digest, at any q or any parameter."""
    swept = [value for axis in job.grid.axes if axis.name == "network" for value in axis.values]
    on_links = any(map(links_of, [job.network, *swept]))
    return on_links or _uses_mean_field(job) or bool({"parameter", "free"} & set(job.keywords))


def _uses_mean_field(job: Job) -> bool:
    swept = [value for axis in job.grid.axes if axis.name == "closure" for value in axis.values]
    return "mf" in [*swept, (job.keywords | job.options).get("closure")]


def _models(job: Job, values: dict[str, Any]) -> Iterator[Any]:
    try:
        yield (model := job.model_at(values))
        if "bracket" in values and isinstance(name := values.get("parameter"), str):
            low, high = values["bracket"]
            for value in np.linspace(low, high, _VALUES_IN_BRACKET + 2)[1:-1]:
                yield model.replace(**{name: value})
    except ValueError:
        return  # a point that the model refuses has no rates


def _tables(model: Model, scheme: Scheme, k: Any, q: Any, group: Any) -> list[Any]:
    """Without the checks of `tabulate`, which cost more than most rates do."""
    local: Any = in_group(model, group)
    if isinstance(model, MultiStateModel):
        tables = [np.broadcast_to(rate, k.shape) for rate in rates_of_moves(local, scheme, k, q)]
        written = (scheme.states, scheme.kinds, scheme.moves, scheme.seed, scheme.observed)
        return [np.frombuffer(repr(written).encode(), np.uint8), *tables]
    tables = [np.broadcast_to(rate, k.shape) for rate in two_moves(local, scheme, k, q[0])]
    if isinstance(model, PairModel):
        tables += [
            np.zeros(0) if t is None else t for t in tabulate(model, scheme, k, q, group).pair
        ]
    return tables


def _laws(model: Model) -> list[Any]:
    """The durations, which have the rate 0 in the tables."""
    found = []
    for move, duration in durations_of(model).items():
        label = repr((move, duration.law, duration.max_stages)).encode()
        found += [np.frombuffer(label, np.uint8), *map(np.asarray, jax.tree.leaves(duration))]
    return found


def _probed(model: Model, scheme: Scheme, network: Any, links: Links) -> list[Any]:
    """On `Links` no table holds every rate, so these are the rates of some nodes."""
    sums, groups = link_sums(model, scheme, links), groups_of_nodes(model, network, links)
    nodes, k, read, _ = probes_of(links, sums, groups)
    return [np.frombuffer(repr(sums).encode(), np.uint8), sums.table(model, k, read, groups[nodes])]


def _cells(network: Any, kinds: int, fractional: bool) -> tuple[np.ndarray, np.ndarray, Any]:
    """Each degree k with each of its cells, and with some q between those if `fractional`.

    On `Groups` each class has its own, and the last array has their groups.
    """
    groups = groups_of(network)
    try:
        with warnings.catch_warnings(action="ignore"):
            degrees = groups._classes.degrees if groups else as_degrees(network).degrees
    except (TypeError, ValueError):
        degrees = np.arange(1, 13)  # the analysis makes its own network
    if cell_count(degrees, kinds).sum() > _MOST_CELLS:
        raise MemoryError
    between = np.tile(_SHARES if fractional else [], (kinds - 1, 1)) / (kinds - 1)
    qs = [np.hstack([list_cells(np.array([k]), kinds)[1][1:], k * between]) for k in degrees]
    sizes = [q.shape[1] for q in qs]
    group = np.repeat(groups._classes.groups, sizes) if groups else 0
    return np.repeat(1.0 * degrees, sizes), np.hstack(qs), group
