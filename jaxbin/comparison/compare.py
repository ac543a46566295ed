"""Run every closure and the simulation on one problem."""

import concurrent.futures
from typing import Any, NamedTuple

import numpy as np

from jaxbin.analysis.fluctuations import fluctuations
from jaxbin.analysis.solve import Solution, solve
from jaxbin.analysis.spread import Fluctuations
from jaxbin.closures.catalogue import NAMED
from jaxbin.closures.posing import make_problem
from jaxbin.core import checks
from jaxbin.core.progress import progress_bar
from jaxbin.core.status import SolverError
from jaxbin.core.support import Call
from jaxbin.models._base import Model
from jaxbin.models._multistate import scheme_of
from jaxbin.models._rates import as_model
from jaxbin.networks.adjacency import as_adjacency
from jaxbin.networks.degrees import Degrees, as_degrees
from jaxbin.networks.groups import Groups
from jaxbin.networks.links import links_of
from jaxbin.networks.structure import Structure, structure_of
from jaxbin.simulation.simulate import Simulation, simulate

_SEED = 0.05
_ON_LINKS = {"pa by node": "pa", "mf by node": "mf"}
_MOST_VARIABLES = 2_000_000
_TOLERANCE = 1e-5  # far below what a table of four digits or a picture shows


class Comparison(NamedTuple):
    """`theory` has the closures that succeeded, and `grouped` the means on each way of grouping a
    graph. `failures` says why the others did not succeed."""

    model: Model
    degrees: Degrees
    structure: Structure | None
    initial: float | dict[str, float]
    simulation: Simulation
    theory: dict[str, Fluctuations]
    grouped: dict[str, Solution]
    failures: dict[str, str]


def compare(
    model: Model,
    network: Any,
    *,
    time: float,
    initial: float | dict[str, float] | None,
    size: int | None,
    runs: int,
    seed: int,
    attribute: str | None = None,
) -> Comparison:
    """Follow the mean and its spread up to `time`, by default from a small seed.

    A graph is also grouped by degree, by node and by its nodes' `attribute`. `Links` have only the
    theory by node.
    """
    if initial is None:
        # With no seed state, the first state gets a small lead.
        scheme = scheme_of(as_model(model))
        tilted = dict.fromkeys(scheme.states[1:], (1 - _SEED) / len(scheme.states))
        initial = _SEED if scheme.seed else tilted
    links = links_of(network)
    if links and attribute is not None:
        raise ValueError("The theory on Links is by node, so groups would not change it.")
    groupings = {} if attribute is None else {f"by {attribute}": Groups(network, attribute)}
    if not (links or isinstance(network, Degrees)):
        network = as_adjacency(next(iter(groupings.values()), network))
        groupings |= {f"by {by}": Groups(network, by) for by in ("degree", "node")}
    degrees = Degrees.from_sequence(np.diff(links._simple.indptr)) if links else as_degrees(network)
    runs = checks.integer("runs", runs, 2)
    # The cost of the variances grows with the number of times, and with the largest degree.
    count = 25 if degrees.degrees[-1] <= 60 else 9
    ts = checks.number("time", time, 0, strict=True) * np.linspace(0, 1, count) ** 1.5
    simulation = simulate(model, network, ts, initial=initial, size=size, runs=runs, seed=seed)

    def predict(name: str) -> Any:
        options: dict[str, Any] = {"initial": initial, "tolerance": _TOLERANCE}
        try:
            if links:
                return solve(model, links, ts, closure=_ON_LINKS[name], **options)
            if name in NAMED:
                return fluctuations(model, degrees, ts, closure=name, corrections=False, **options)
            count = make_problem(Call.SOLVE, model, groupings[name], "ame").variable_count
            if count > _MOST_VARIABLES:
                return f"It has {count:,} variables, which takes long. Call jaxbin.solve for it."
            return solve(model, groupings[name], ts, **options)
        except (SolverError, ValueError) as error:
            return str(error)

    outcomes, names = {}, [*_ON_LINKS] if links else [*NAMED, *groupings]
    # Tracing holds the interpreter and compiling does not, so two closures overlap well.
    pool = concurrent.futures.ThreadPoolExecutor(2)
    try:
        with progress_bar(len(names), "theories") as bar:
            for name, outcome in zip(names, pool.map(predict, names), strict=True):
                outcomes[name] = outcome
                bar.update()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return Comparison(
        model=model,
        degrees=degrees,
        structure=None if links or isinstance(network, Degrees) else structure_of(network),
        initial=initial,
        simulation=simulation,
        theory={name: found for name, found in outcomes.items() if isinstance(found, Fluctuations)},
        grouped={name: found for name, found in outcomes.items() if isinstance(found, Solution)},
        failures={name: found for name, found in outcomes.items() if isinstance(found, str)},
    )
