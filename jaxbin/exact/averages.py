"""The mean of the runs, and its standard error."""

from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.core.status import InvalidModelError, SolverError, Status
from jaxbin.exact.request import Inputs, Setting
from jaxbin.models._parameters import in_domains
from jaxbin.models._seeding import initial_shares
from jaxbin.networks.groups import groups_of
from jaxbin.networks.links import links_of
from jaxbin.simulation.census import Batches
from jaxbin.simulation.events import empty_logs
from jaxbin.simulation.flows import Counter
from jaxbin.simulation.plan import Found, PlannedRuns
from jaxbin.simulation.runs import share_runs

T = TypeVar("T")

# Groups are counted in batches of runs, and the scatter of so many gives an error to within 9%.
_BATCHES = 64


class ByRun(NamedTuple, Generic[T]):
    """What is known of each run. The first axis is time, or the runs and then time."""

    density: T
    active_links: T
    shares: T
    flows: T | None


class ByGroup(NamedTuple, Generic[T]):
    """What is known only as a mean, by time and then by group."""

    density: T | None
    flows: T | None


class Averages(NamedTuple, Generic[T]):
    """`moves` has how many each run made. Flows by group have no error."""

    whole: ByRun[T]
    groups: ByGroup[T]
    errors: tuple[ByRun[T], ByGroup[T]]
    moves: T
    status: T


def shapes_of(setting: Setting, times: int) -> Averages[jax.ShapeDtypeStruct]:
    """What `averages` returns."""
    scheme, groups = setting.scheme, groups_of(setting.graph)

    def floats(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((times, *shape), checks.float_dtype())

    flows = floats(len(scheme.moves), 2) if setting.flows else None
    whole = ByRun(floats(), floats(), floats(len(scheme.states)), flows)
    by_group = ByGroup[jax.ShapeDtypeStruct](None, None)
    if groups:
        count = len(groups._labels)
        by_group = ByGroup(floats(count), flows and floats(count, len(scheme.moves), 2))
    # JAX may have no 64-bit integers, so each count is two words.
    moves = jax.ShapeDtypeStruct((setting.runs, 2), np.uint32)
    status = jax.ShapeDtypeStruct((), np.int32)
    return Averages(whole, by_group, (whole, by_group._replace(flows=None)), moves, status)


def averages(setting: Setting, inputs: Inputs) -> Averages[np.ndarray]:
    """Make the runs. Unless it is to `throw`, values that are not valid give a status."""
    size = 8 * setting.runs * (3 * len(inputs.ts) * (len(setting.scheme.states) + 2) + 8)
    require_memory(size, f"The result of {setting.runs:,} runs", "Ask for fewer runs or times.")
    try:
        return _averages(setting, setting.planned(inputs))
    except (ValueError, SolverError) as error:
        if setting.throw or (status := _status_of(error, setting, inputs)) is None:
            raise
    blank = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes_of(setting, len(inputs.ts)))
    return blank._replace(status=np.int32(status))


def _status_of(error: Exception, setting: Setting, inputs: Inputs) -> Status | None:
    """None if the fault lies not in the values of the inputs, so that no others would mend it."""
    if isinstance(error, SolverError):
        return error.status
    if isinstance(error, InvalidModelError) or not in_domains(inputs.model):
        return Status.INVALID_MODEL
    is_ordered = (np.diff(inputs.ts, prepend=0) >= 0).all()
    if not (is_ordered and all(np.isfinite(x).all() for x in jax.tree.leaves(inputs.degrees))):
        return Status.INVALID_ARGUMENT
    try:
        if inputs.initial is not None:
            initial_shares(setting.scheme, inputs.initial, groups_of(setting.graph))
    except ValueError:
        return Status.INVALID_INITIAL
    return None


def by_run(planned: PlannedRuns, found: Found, counter: Counter) -> ByRun[np.ndarray]:
    """What these runs have found."""
    scheme, flows = planned.simulator.scheme, counter.flows(planned.plan.graphs.ensemble.size)
    density = scheme.density(lambda state: found.shares[..., state])
    return ByRun(
        density,
        found.active_links,
        found.shares,
        None if flows is None else np.asarray(flows._values),
    )


def _averages(setting: Setting, planned: PlannedRuns) -> Averages[np.ndarray]:
    simulator, runs, ts = planned.simulator, setting.runs, planned.plan.ts
    scheme, groups, size = simulator.scheme, simulator.groups, planned.plan.graphs.ensemble.size
    found, logs = planned.room(), empty_logs(runs)
    counter = Counter(setting.flows, scheme, groups, runs, ts.size)
    batches = Batches(groups, scheme.weights, runs, ts.size, _BATCHES)
    with simulator.explaining():
        work = planned.work(found, logs, counter, batches)
        share_runs(work, runs, threads=setting.threads, description="solve: runs")
    each = by_run(planned, found, counter)
    whole = jax.tree.map(lambda rows: rows.mean(0), each)
    errors = jax.tree.map(lambda rows: rows.std(0, ddof=1) / np.sqrt(runs), each)
    if (links := links_of(setting.graph)) and links._period:
        whole.active_links[ts == np.inf] = errors.active_links[ts == np.inf] = np.nan
    by_group = group_errors = ByGroup[np.ndarray](None, None)
    if groups:
        fields, flows = batches.result_fields(), counter.flows(size)
        squares = np.tensordot(batches.sizes, (fields["_by_batch"] - fields["_by_group"]) ** 2, 1)
        by_group = ByGroup(
            fields["_by_group"], None if flows is None else np.asarray(flows._by_group)
        )
        group_errors = ByGroup(np.sqrt(squares / (len(batches.sizes) - 1) / runs), None)
    moves = logs.counts.view(np.uint32).reshape(runs, 2)
    return Averages(whole, by_group, (errors, group_errors), moves, np.zeros((), np.int32))
