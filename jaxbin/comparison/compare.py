"""Run every closure and the simulation on one problem."""

import concurrent.futures
from typing import Any, NamedTuple

import numpy as np

from jaxbin.analysis.fluctuations import fluctuations
from jaxbin.analysis.spread import Fluctuations
from jaxbin.closures.catalogue import NAMED
from jaxbin.core import checks
from jaxbin.core.progress import progress_bar
from jaxbin.core.status import SolverError
from jaxbin.models._base import Model
from jaxbin.models._multistate import scheme_of
from jaxbin.models._rates import as_model
from jaxbin.networks.adjacency import as_adjacency
from jaxbin.networks.degrees import Degrees, as_degrees
from jaxbin.networks.structure import Structure, structure_of
from jaxbin.simulation.simulate import Simulation, simulate

_SEED = 0.05
_TOLERANCE = 1e-5  # far below what a table of four digits or a picture shows


class Comparison(NamedTuple):
    """`theory` has the closures that succeeded, and `failures` says why the others did not."""

    model: Model
    degrees: Degrees
    structure: Structure | None
    initial: float | dict[str, float]
    simulation: Simulation
    theory: dict[str, Fluctuations]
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
) -> Comparison:
    """Follow the mean and its spread up to `time`, by default from a small seed."""
    if initial is None:
        # With no seed state, the first state gets a small lead.
        scheme = scheme_of(as_model(model))
        tilted = dict.fromkeys(scheme.states[1:], (1 - _SEED) / len(scheme.states))
        initial = _SEED if scheme.seed else tilted
    network = network if isinstance(network, Degrees) else as_adjacency(network)
    degrees, runs = as_degrees(network), checks.integer("runs", runs, 2)
    # The cost of the variances grows with the number of times, and with the largest degree.
    count = 25 if degrees.degrees[-1] <= 60 else 9
    ts = checks.number("time", time, 0, strict=True) * np.linspace(0, 1, count) ** 1.5
    simulation = simulate(model, network, ts, initial=initial, size=size, runs=runs, seed=seed)

    def predict(closure: str) -> Fluctuations | str:
        options: dict[str, Any] = {"corrections": False, "tolerance": _TOLERANCE}
        try:
            return fluctuations(model, degrees, ts, initial=initial, closure=closure, **options)
        except (SolverError, ValueError) as error:
            return str(error)

    outcomes = {}
    # Tracing holds the interpreter and compiling does not, so two closures overlap well.
    pool = concurrent.futures.ThreadPoolExecutor(2)
    try:
        with progress_bar(len(NAMED), "closures") as bar:
            for closure, outcome in zip(NAMED, pool.map(predict, NAMED), strict=True):
                outcomes[closure] = outcome
                bar.update()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return Comparison(
        model=model,
        degrees=degrees,
        structure=None if isinstance(network, Degrees) else structure_of(network),
        initial=initial,
        simulation=simulation,
        theory={name: found for name, found in outcomes.items() if not isinstance(found, str)},
        failures={name: found for name, found in outcomes.items() if isinstance(found, str)},
    )
