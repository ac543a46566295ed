"""From a seed to a case. Seeds that follow each other share a stage, and so its programs."""

import itertools
import zlib
from typing import Any, NamedTuple

import numpy as np

import jaxbin as jb
from jaxbin.core.support import REFUSALS, WITH_CLOSURE, Feature
from tests.campaign import pick
from tests.campaign.crossings.analyses import ANALYSES
from tests.campaign.crossings.case import Case
from tests.campaign.crossings.invariances import INVARIANCES
from tests.campaign.crossings.models import GENERAL, SCHEMES, STATE_NAMES, draw_weights
from tests.campaign.crossings.networks import NETWORKS, NODES, alike, draw_labels
from tests.campaign.crossings.parameters import PARAMETERS
from tests.campaign.crossings.starts import STARTS

CLOSURES = {
    "ame": Feature.MASTER_EQUATION,
    "full": Feature.MASTER_EQUATION,
    "pa": Feature.PAIRS,
    "hmf": Feature.DEGREES,
    "mf": Feature.MEAN_FIELD,
    jb.Moments(1): Feature.FIRST_MOMENT,
    jb.Moments(2): Feature.HIGHER_MOMENTS,
}


class Stage(NamedTuple):
    """All that decides which programs are compiled."""

    scheme: str
    graph: str
    network: str
    closure: Any
    averaged: bool
    invariance: str | None = None


def refusals(analysis, case):
    """The rows of the table that refuse this case."""
    has = {
        Feature.PAIR_RATES: case.scheme.pair_rates,
        Feature.MANY_STATES: len(case.order) > 2,
        Feature.SCHEDULE: case.switches,
        Feature.GROUPS: case.groups,
    }
    used = CLOSURES[case.closure]
    for feature, present in has.items():
        used |= feature if present else Feature(0)
    return [refusal for refusal in REFUSALS if refusal.applies(analysis.call, used)]


def draw_stage(rng, analysis, scheme):
    closures = ("ame", *CLOSURES) if analysis.call in WITH_CLOSURE else ("ame",)
    return Stage(
        scheme,
        pick(rng, *analysis.graphs),
        pick(rng, *NETWORKS),
        pick(rng, *closures),
        pick(rng, False, False, True),
    )


def draw_case(rng, analysis, stage):
    scheme, network_kind = SCHEMES[stage.scheme], pick(rng, *alike(stage.network))
    network = NETWORKS[network_kind]
    group_of = network.split(stage.graph) if network.split else np.zeros(NODES, int)
    kinds = [kind for kind in PARAMETERS.values() if network.split or not kind.needs_groups]
    drive, relief = (pick(rng, *kinds).draw(rng, group_of.max() + 1) for _ in range(2))
    if analysis.always_moving:
        relief = relief._replace(rows=tuple(row + 0.4 for row in relief.rows))
    starts = [
        name
        for name in analysis.starts
        if network.split or not STARTS[name].needs_groups
        if network.has_nodes or not STARTS[name].needs_nodes
    ]
    start = pick(rng, *starts)
    case = Case(
        scheme_name=stage.scheme,
        weights=draw_weights(rng, scheme, analysis.always_moving),
        drive=drive,
        relief=drive._replace(rows=(0.0,), times=()) if stage.scheme == "game" else relief,
        averaged=stage.averaged,
        graph=stage.graph,
        network_kind=network_kind,
        start_kind=start,
        chances=STARTS[start].draw(rng, scheme, group_of),
        closure=stage.closure,
        seed=int(rng.integers(2**31)),
        order=tuple(range(scheme.size)),
        names=pick(rng, *STATE_NAMES) if scheme.named else None,
        observed=pick(rng, None, int(rng.integers(scheme.size))) if scheme.named else None,
        nodes=draw_labels(rng, network.labels),
        group_names=draw_labels(rng),
        shuffle=int(rng.integers(2**31)),
    )
    return analysis.prepare(case) if stage.scheme in analysis.schemes else case


def generator_for(*key):
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def allows(analysis, case):
    return not refusals(analysis, case) and analysis.takes(case)


def deal_stage(name, index):
    """Schemes, closures and `Groups` take turns, as far as the analysis takes them together."""
    analysis, rng = ANALYSES[name], generator_for(name, "stage", index)
    turn = index + zlib.crc32(name.encode())
    for attempt in itertools.count():
        scheme = analysis.schemes[(turn + attempt // 60) % len(analysis.schemes)]
        stage = draw_stage(rng, analysis, scheme)
        if attempt % 60 < 10 and analysis.call in WITH_CLOSURE and index % 2:
            stage = stage._replace(closure=[*CLOSURES][turn // 2 % len(CLOSURES)])
        if attempt % 60 < 40 and bool(NETWORKS[stage.network].split) == index % 2:
            continue
        case = draw_case(rng, analysis, stage).frozen_at(0)
        if allows(analysis, case):
            twins = {
                name: each.rewrite(rng, case) for name, each in INVARIANCES.items() if each.compiles
            }
            costly = [name for name, twin in twins.items() if twin and allows(analysis, twin)]
            return stage._replace(invariance=pick(rng, *costly or [None]))


def supported(name, seed):
    """A case that must work, its stage, and the generator that drew it."""
    analysis, rng = ANALYSES[name], generator_for(name, seed)
    stage = deal_stage(name, seed // analysis.seeds)
    while not allows(analysis, case := draw_case(rng, analysis, stage)):
        pass
    return case, stage, rng


def refused(name, seed):
    """A case that must be refused, or None if the analysis takes everything."""
    analysis, rng = ANALYSES[name], generator_for(name, "refused", seed)
    for _ in range(200):
        stage = draw_stage(rng, analysis, pick(rng, *analysis.schemes, pick(rng, *GENERAL)))
        case = draw_case(rng, analysis._replace(starts=("number",)), stage)
        if refusals(analysis, case):
            return case
    return None
