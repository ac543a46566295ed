"""Other ways to write the same process. Each gives None where it does not apply."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from tests.campaign import pick
from tests.campaign.crossings.models import STATE_NAMES
from tests.campaign.crossings.networks import NETWORKS, alike, draw_labels
from tests.campaign.crossings.parameters import PER_GROUP, SWITCHES, Value


def rename_states(rng, case):
    """A `Model` becomes a `MultiStateModel`."""
    if case.scheme_name != "threshold" and not case.scheme.pair_rates:
        names = pick(rng, *(names for names in STATE_NAMES if names != case.names))
        return case._replace(names=names, observed=case.shown)


def reorder_states(rng, case):
    # With mixed shares the first state, which takes the rest, has no whole count in each group.
    if case.scheme_name != "threshold" and case.start_kind != "exact_count, mixed":
        order = case.order[::-1]
        return case._replace(order=order, observed=case.shown)


def add_state(rng, case):
    if case.scheme_name != "threshold" and not case.scheme.pair_rates:
        order = (case.order[0], len(case.order), *case.order[1:])
        return case._replace(order=order, names=case.names or STATE_NAMES[0], observed=case.shown)


def observe_another(rng, case):
    if case.names:
        return case._replace(observed=pick(rng, *set(case.order) - {case.shown}))


def rename_nodes(rng, case):
    if case.kind.has_nodes:
        return case._replace(nodes=draw_labels(rng, case.kind.labels))


def rename_groups(rng, case):
    if case.network_kind == "Groups by dict":
        return case._replace(group_names=draw_labels(rng))


def reorder_entries(rng, case):
    return case._replace(shuffle=case.shuffle + 1)


def another_container(rng, case):
    kinds = [name for name in alike(case.network_kind) if NETWORKS[name].has_nodes]
    if case.network_kind in kinds and len(kinds) > 1:
        name = pick(rng, *(name for name in kinds if name != case.network_kind))
        return case._replace(network_kind=name, nodes=draw_labels(rng, NETWORKS[name].labels))


def only_the_degrees(rng, case):
    if case.kind.has_nodes and not case.groups:
        return case._replace(network_kind="Degrees")


def equal_groups(rng, case):
    """Every number becomes a `PerGroup`. In an exact start that would be another process."""
    if not case.groups:
        return None
    ones, style = np.ones(len(case.groups)), pick(rng, *PER_GROUP)
    drive, relief = (
        value.scaled(ones)._replace(style=style) for value in (case.drive, case.relief)
    )
    every = case.chances._replace(by_group=tuple(case.order))
    return case._replace(
        drive=drive, relief=relief, chances=case.chances if case.start.exact else every
    )


def equal_periods(rng, case):
    def split(value):
        times = sorted({*value.times, *pick(rng, *SWITCHES)})
        return Value(tuple(map(value.at, [0, *times])), tuple(times), value.style)

    return case._replace(drive=split(case.drive), relief=split(case.relief))


def change_unit(rng, case):
    if case.scheme_name in ("threshold", "game") or case.start.earlier:
        return None
    unit = pick(rng, 2.0**-12, 2.0**12)
    drive, relief = (
        value._replace(times=tuple(unit * time for time in value.times))
        for value in (case.drive, case.relief)
    )
    weights = jax.tree.map(lambda weight: weight / unit, case.weights)
    return case._replace(unit=unit, weights=weights, drive=drive, relief=relief)


class Invariance(NamedTuple):
    """One that `compiles` needs programs of its own, so a stage has only one of those."""

    rewrite: Callable
    compiles: bool = False
    only_in_theory: bool = False


INVARIANCES = {
    "renaming the states": Invariance(rename_states),
    "reordering the states": Invariance(reorder_states, compiles=True),
    "a state that nothing enters": Invariance(add_state, compiles=True),
    "observing another state": Invariance(observe_another),
    "renaming the nodes": Invariance(rename_nodes),
    "renaming the groups": Invariance(rename_groups),
    "reordering dicts and lists": Invariance(reorder_entries),
    "another container for the graph": Invariance(another_container),
    "Degrees for a graph": Invariance(only_the_degrees, only_in_theory=True),
    "a PerGroup of equal values": Invariance(equal_groups),
    "a Schedule of equal values": Invariance(equal_periods),
    "another unit of time": Invariance(change_unit),
    "pickling": Invariance(lambda rng, case: case._replace(pickled=True)),
}
