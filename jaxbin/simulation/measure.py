"""Stationary and quasi-stationary averages of the exact process."""

import math
from typing import Any

import numpy as np

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.result import Result
from jaxbin.core.seeds import Seed
from jaxbin.core.status import NoAnswerError, Status
from jaxbin.models._base import Model
from jaxbin.models._rates import as_model
from jaxbin.simulation.chains import LONGEST, Chains, Process, stored_states
from jaxbin.simulation.components import start_on_survivor
from jaxbin.simulation.estimates import Mixing, estimates, mixing
from jaxbin.simulation.graphs import Graphs, as_graphs, graphs_of_runs
from jaxbin.simulation.jit import require_concrete
from jaxbin.simulation.rng import generators
from jaxbin.simulation.states import draw_states, random_start
from jaxbin.simulation.table import Table, tabulate

_SAMPLES = 2**14
_BURN_IN = 1 / 4
# For one run at effort 1. Spans are correlation times, and work is that of `process`.
_FEWEST_SPANS, _MOST_SPANS = 50, 5000
_LEAST_WORK, _MOST_WORK, _MOST_WORK_PER_NODE = 2e7, 2e8, 4000


class Measurement(Result):
    """Stationary averages, each with its standard error.

    Each run lasted `duration`, of which `burn_in` was left out. `correlation_time` is the longest
    integrated one that the runs showed. Where `equilibrated` is false, there was a warning too.
    """

    density: float
    density_error: float
    active_links: float
    active_links_error: float
    susceptibility: float
    susceptibility_error: float
    active_links_variance: float
    active_links_variance_error: float
    magnetization: float
    magnetization_error: float
    magnetic_susceptibility: float
    magnetic_susceptibility_error: float
    binder: float
    binder_error: float
    size: int
    duration: float
    burn_in: float
    correlation_time: float
    equilibrated: bool


@checks.check_keywords
def measure(
    model: Model,
    network: Any,
    *,
    size: int | None = None,
    seed: Seed,
    initial: float = 0.5,
    runs: int = 24,
    effort: float = 1.0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Measurement:
    """Stationary averages of the exact process, quasi-stationary if it has an absorbing state.

    Independent runs are doubled in length until they span enough correlation times and no longer
    drift. If the effort runs out first there is a warning, and `equilibrated` is false.

    Args:
        model: any `Model` or `PairModel` whose nodes keep flipping in both directions.
        network: a graph to run on, or `Degrees`, for a fresh random simple graph in each run.
        size: the number of nodes, for `Degrees`.
        seed: fixes the result, whatever `threads`.
        initial: the share of nodes that start in state 1. It picks the branch, if there are two.
        runs: the number of independent runs. Their scatter gives the errors.
        effort: scales the length of each run. Four times the effort about halves the errors.
        threads: how many threads share the runs. By default, one for each core.
        progress: show a progress bar. By default, where someone is watching.
    """
    require_concrete(model, network, initial, effort)
    model, runs = as_model(model), checks.integer("runs", runs, 4)
    effort = float(checks.number("effort", effort, 0, strict=True))
    graphs, _ = as_graphs(network, size)
    size, degrees = graphs.ensemble.size, graphs.ensemble.degrees
    samples = _SAMPLES * min(math.ceil(effort), 16)
    _require_room(graphs, runs, samples)
    table = tabulate(model, degrees)
    absorbing = _absorbing_states(table, degrees)
    process = Process(table, absorbing, _checked_initial(initial, absorbing), threads)
    if not (table.rate[0::2].any() and table.rate[1::2].any()):
        raise _frozen(model, "its nodes flip in one direction only")

    # Runs from the middle of a symmetric model may each pick a side, and still be fair samples.
    folded = process.initial == 0.5 and _is_symmetric(table, degrees)
    # With one graph and one absorbing state, runs differ only if their stores have not mixed.
    alike = bool(graphs.graph.indptr.size) and sum(absorbing) == 1
    with progress_bar(None, "measure: doublings", progress) as bar:
        rngs = generators(seed, runs)
        drawn = graphs_of_runs(graphs, rngs, threads)
        words = np.array([draw_states(process.start(size), 0, size, rng) for rng in rngs])
        doubt = start_on_survivor(process, drawn, words, rngs, effort) if any(absorbing) else ""
        chains = Chains(process, drawn, words, rngs, samples, effort * _LEAST_WORK / 16)
        while True:
            if chains.frozen.any():
                raise _frozen(model, "a run stopped in a state in which no node can flip")
            if verdict := _verdict(chains, folded, alike, effort, size):
                break
            chains.double()
            bar.update()
    if trouble := doubt or _trouble(verdict):
        warn(f"measure has not equilibrated for {model!r}: {trouble}")
    return Measurement(
        **estimates(*_after_burn_in(chains), size),
        size=size,
        duration=chains.duration,
        burn_in=_BURN_IN * chains.duration,
        correlation_time=(1 - _BURN_IN) * chains.duration / verdict.spans,
        equilibrated=not trouble,
    )


def _verdict(chains: Chains, folded: bool, alike: bool, effort: float, size: int) -> Mixing | None:
    """How well the runs have mixed, if it is time to stop."""
    density, active_links = _after_burn_in(chains)
    spans, drifting, apart = zip(
        mixing(abs(2 * density - 1) if folded else density, alike),
        mixing(active_links, alike),
        strict=True,
    )
    moved = np.ptp(density, axis=1).any()
    worst = Mixing(min(spans) if moved else 1.0, any(drifting), any(apart))
    work = chains.work.mean() / effort
    if work > max(_MOST_WORK, _MOST_WORK_PER_NODE * size) or chains.duration > LONGEST:
        return worst
    if not chains.warm or worst.drifting or worst.spans < _FEWEST_SPANS * max(effort, 1):
        return None
    # A store of states relaxes far more slowly than the correlation time suggests.
    ample = worst.spans > _MOST_SPANS * effort and not chains.restarts.any()
    return worst if work > _LEAST_WORK or ample else None


def _trouble(verdict: Mixing) -> str:
    if verdict.drifting:
        return "the runs were still drifting. Raise effort, or start nearer with initial=."
    if verdict.spans < _FEWEST_SPANS:
        return f"each run spans fewer than {_FEWEST_SPANS} correlation times. Raise effort."
    if verdict.apart:
        return (
            "the runs settled at different levels. Pick a branch with initial=, fix one graph if "
            "random graphs differ this much, or raise effort if activity keeps to a few nodes."
        )
    return ""


def _after_burn_in(chains: Chains) -> tuple[np.ndarray, np.ndarray]:
    first = int(_BURN_IN * chains.density.shape[1])
    return chains.density[:, first:], chains.active_links[:, first:]


def _absorbing_states(table: Table, degrees: np.ndarray) -> tuple[bool, bool]:
    """Whether nothing can happen with all nodes in state 0, and with all in state 1."""
    first = table.first[degrees]
    return not table.rate[first].any(), not table.rate[first + 2 * degrees + 1].any()


def _is_symmetric(table: Table, degrees: np.ndarray) -> bool:
    """Whether the rates survive an exchange of states, which reverses each degree's codes."""
    first, codes = table.first[degrees], np.arange(table.rate.size)
    mirror = np.repeat(2 * (first + degrees) + 1, 2 * degrees + 2) - codes
    return bool(np.allclose(table.rate, table.rate[mirror], rtol=1e-6, atol=0))


def _checked_initial(initial: Any, absorbing: tuple[bool, bool]) -> float:
    share = random_start(initial, 1, exact_count=False).probability
    if share in (0, 1) and absorbing[int(share)]:
        raise ValueError(
            f"initial={share:g} is an absorbing state of this model, and nothing happens there. "
            "Start inside (0, 1)."
        )
    return share


def _frozen(model: Model, reason: str) -> Exception:
    return NoAnswerError(
        f"{model!r} freezes on this network, and has no stationary state to measure: {reason}. "
        "Follow it in time with simulate.",
        Status.NEUTRAL,
    )


def _require_room(graphs: Graphs, runs: int, samples: int) -> None:
    size, degrees, shares, _ = graphs.ensemble
    graph = 0 if graphs.graph.indptr.size else 8 * size + 4 * (degrees @ shares)
    require_memory(
        runs * (graph + stored_states(size) * size / 8 + 100 * samples),
        f"Measuring {runs:,} runs of size {size:,}",
        "Ask for fewer runs.",
    )
