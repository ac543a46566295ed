"""Stationary and quasi-stationary averages of the exact process."""

from __future__ import annotations

import math
from typing import Any, cast

import equinox as eqx
import numpy as np

from jaxbin.core import checks, magnetism
from jaxbin.core.flows import NO_GROUPS
from jaxbin.core.limits import require_memory
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.result import ADDED, ResultByState, summarise
from jaxbin.core.seeds import Seed
from jaxbin.core.status import NoAnswerError, Status
from jaxbin.core.support import Call
from jaxbin.models._base import Model
from jaxbin.models._features import require_support
from jaxbin.models._move_graph import MoveGraph, States
from jaxbin.models._rates import as_model
from jaxbin.models._scheme import Scheme
from jaxbin.models._seeding import Seeding
from jaxbin.networks.degrees import Network
from jaxbin.networks.groups import Groups, groups_of
from jaxbin.simulation import structure
from jaxbin.simulation.chains import LONGEST, Chains, RunSettings, stored_states
from jaxbin.simulation.components import start_on_survivor
from jaxbin.simulation.estimates import Mixing, estimates, mixing, order_parameter
from jaxbin.simulation.graphs import Graphs, graphs_of_runs
from jaxbin.simulation.jit import require_concrete
from jaxbin.simulation.rng import generators
from jaxbin.simulation.simulator import as_simulator
from jaxbin.simulation.states import seeded_shares
from jaxbin.simulation.table import bits_for

_SAMPLES = 2**14
_BURN_IN = 1 / 4
# For one run at effort 1. Spans are correlation times, and work is that of `process`.
_FEWEST_SPANS, _MOST_SPANS = 50, 5000
_LEAST_WORK, _MOST_WORK, _MOST_WORK_PER_NODE = 2e7, 2e8, 4000


class Measurement(ResultByState):
    """What `measure` returns: stationary averages of the exact process.

    Each average has its standard error beside it, such as `density_error`.

    `magnetization`, `magnetic_susceptibility` and `binder` are moments of one order parameter. It
    is 2m − 1 for two states, and m itself if `observed` has weights of both signs. Where the rates
    treat all S states alike, it is (S·largest share − 1)/(S − 1). Any other model has none.

    Attributes:
        density: The mean share m of nodes in state 1, or the mean of what is observed.
        active_links: The mean share of links whose ends are in different states.
        susceptibility: N times the variance of m.
        active_links_variance: N times the variance of the share of active links.
        size: The number of nodes N.
        duration: How long each run lasted.
        burn_in: How much of that was left out at the start.
        correlation_time: The longest integrated correlation time that the runs showed.
        equilibrated: Whether the runs were long enough. If not, there was a warning too.
    """

    density: float
    density_error: float
    active_links: float
    active_links_error: float
    susceptibility: float
    susceptibility_error: float
    active_links_variance: float
    active_links_variance_error: float
    _magnetization: float | None
    _magnetization_error: float | None
    _magnetic_susceptibility: float | None
    _magnetic_susceptibility_error: float | None
    _binder: float | None
    _binder_error: float | None
    size: int
    duration: float
    burn_in: float
    correlation_time: float
    equilibrated: bool
    _shares_error: Any = eqx.field(default=None, kw_only=True, repr=False, metadata=ADDED)
    _by_group_error: Any = eqx.field(default=None, kw_only=True, metadata=ADDED)

    magnetization = magnetism.moment("magnetization", "The mean size of the order parameter.")
    magnetization_error = magnetism.moment("magnetization_error", "Its standard error.")
    magnetic_susceptibility = magnetism.moment(
        "magnetic_susceptibility", "N times the variance of the size of the order parameter."
    )
    magnetic_susceptibility_error = magnetism.moment(
        "magnetic_susceptibility_error", "Its standard error."
    )
    binder = magnetism.moment("binder", "The Binder cumulant of the order parameter.")
    binder_error = magnetism.moment("binder_error", "Its standard error.")

    @property
    def by_group_error(self) -> np.ndarray:
        """The standard error of each entry of `by_group`."""
        if self._by_group_error is None:
            raise AttributeError(NO_GROUPS)
        return self._by_group_error

    @property
    def shares_error(self) -> dict[int | str, float]:
        """The standard error of each of the `shares`."""
        errors = [self.density_error] * 2 if self._shares_error is None else self._shares_error
        return dict(zip(self._states, errors, strict=True))

    def _shown(self) -> dict[str, Any]:
        shown = super()._shown()
        return shown | {"shares_error": self.shares_error} if "shares" in shown else shown


@checks.check_keywords
def measure(
    model: Model,
    network: Network,
    *,
    size: int | None = None,
    seed: Seed,
    initial: Seeding = 0.5,
    runs: int = 24,
    effort: float = 1.0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Measurement:
    """Measure stationary averages of the exact process, with their standard errors.

    The runs are doubled in length until they span many correlation times and no longer drift. If
    the `effort` runs out first, there is a warning, and `equilibrated` is false. For a process that
    can die out, the averages are those of the runs that have not. With named states, it has died
    out when the seed state and those that lead to it are empty, whatever the other states do.

    Args:
        model: Any model whose nodes keep returning to the states that they leave.
        network: A graph, `Groups`, or `Links` that do not change. With a `Degrees`, each run draws
            its own random simple graph.
        size: The number of nodes, if `network` is a `Degrees`.
        seed: An int or a JAX key. It fixes the result, whatever `threads` is.
        initial: The share of nodes that start in state 1 or in the seed state, or a dict of shares.
            Where there are several stationary states, it picks one. For a model with no seed state,
            such as `Potts`, the default means equal shares.
        runs: The number of independent runs. Their scatter gives the errors.
        effort: A factor on the length of each run. Four times the effort about halves the errors.
        threads: How many threads share the runs. By default, one for each usable core.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns:
        A `Measurement`, with the `density`, the `susceptibility`, the `binder` cumulant and more,
        each with its error.

    Example:
        >>> import jaxbin as jb
        >>> result = jb.measure(jb.models.SIS(0.7), jb.Degrees.regular(4), size=500, seed=0)
        >>> print(f"{result.density:.2f} {result.equilibrated}")
        0.59 True
    """
    require_concrete(model, network, initial, effort)
    model, runs = as_model(model, network), checks.integer("runs", runs, 4)
    require_support(Call.MEASURE, model, network)
    effort = float(checks.number("effort", effort, 0, strict=True))
    simulator, groups = as_simulator(model, network, size), groups_of(network)
    graphs, scheme, size = simulator.graphs, simulator.scheme, simulator.graphs.ensemble.size
    samples = _SAMPLES * min(math.ceil(effort), 16)
    _require_room(graphs, runs, samples, len(scheme.states))
    moves = simulator.move_graph()
    absorbing = structure.absorbing_states(moves)
    shares, active = _checked_initial(scheme, initial, groups, moves)
    process = RunSettings(
        simulator=simulator,
        active=np.asarray(active),
        peak=simulator.peak(),
        absorbing=absorbing,
        initial=shares,
        weights=scheme.weights,
        threads=threads,
        groups=groups,
    )
    if not structure.keeps_moving(moves, active):
        raise _frozen(model, "its nodes flip in one direction only")

    # Runs from the middle of a symmetric model may each pick a side, and still be fair samples.
    cyclic = simulator.treats_states_alike()
    centred = scheme.spin == (0, 1) and np.abs(scheme.weights @ shares).max() < 1e-9
    folded = bool((np.ptp(shares) < 1e-9 and cyclic) or centred)
    # With one graph and one absorbing state, runs differ only if their stores have not mixed.
    alike = bool(graphs.graph.indptr.size) and (sum(absorbing) == 1 or not active.all())
    with progress_bar(None, "measure: doublings", progress) as bar:
        rngs = generators(seed, runs)
        drawn = graphs_of_runs(graphs, rngs, threads)
        words = process.draw(np.arange(size), rngs)
        caveat = (
            start_on_survivor(process, drawn, words, rngs, effort) if process.can_die_out else ""
        )
        chains = Chains(process, drawn, words, rngs, samples, effort * _LEAST_WORK / 16)
        while True:
            if chains.frozen.any():
                raise _frozen(model, "a run stopped in a state in which no node can flip")
            if verdict := _verdict(chains, scheme, folded, alike, effort, size):
                break
            chains.double()
            bar.update()
    if trouble := caveat or _trouble(verdict):
        warn(f"measure has not equilibrated for {model!r}: {trouble}")
    means = chains.shares[:, int(_BURN_IN * samples) :].mean(1)
    fields = scheme.result_fields(means.mean(0))
    ordered = scheme.spin or (cyclic and simulator.treats_states_alike(swapped=True))
    for name, value in estimates(*_after_burn_in(chains, scheme), size).items():
        is_moment = name.startswith(("magnet", "binder"))
        fields["_" * is_moment + name] = value if ordered or not is_moment else None
    return Measurement(
        **fields,
        _shares_error=None if fields["_shares"] is None else means.std(0, ddof=1) / runs**0.5,
        _by_group=chains.by_group.mean(0) if groups else None,
        _by_group_error=chains.by_group.std(0, ddof=1) / runs**0.5 if groups else None,
        _groups=groups,
        size=size,
        duration=chains.duration,
        burn_in=_BURN_IN * chains.duration,
        correlation_time=(1 - _BURN_IN) * chains.duration / verdict.spans,
        equilibrated=not trouble,
    )


def _verdict(
    chains: Chains, scheme: Scheme, folded: bool, alike: bool, effort: float, size: int
) -> Mixing | None:
    """How well the runs have mixed, if it is time to stop."""
    density, active_links, order = _after_burn_in(chains, scheme)
    spans, drifting, apart = zip(
        mixing(order if folded else density, alike),
        mixing(active_links, alike),
        strict=True,
    )
    moved = np.ptp(chains.shares[:, -density.shape[1] :], axis=1).any()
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


def _after_burn_in(chains: Chains, scheme: Scheme) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The density, the active links and the order parameter."""
    first = int(_BURN_IN * chains.shares.shape[1])
    shares = chains.shares[:, first:]
    return shares @ scheme.weights, chains.active_links[:, first:], order_parameter(shares, scheme)


def _checked_initial(
    scheme: Scheme, initial: Seeding, groups: Groups | None, moves: MoveGraph
) -> tuple[np.ndarray, States]:
    """The shares at the start, and the states that keep such a run going."""
    states = len(scheme.states)
    is_default = scheme.seed == 0 and isinstance(initial, float) and initial == 0.5
    shares = np.full(states, 1 / states) if is_default else seeded_shares(scheme, initial, groups)
    present = cast(States, shares.reshape(states, -1).any(1))
    active, reached = structure.active_states(moves, scheme, present), moves.reach(present)
    if not moves.possible(present).any() or (
        not moves.later(reached).diagonal().any() and structure.keeps_moving(moves, active)
    ):
        raise ValueError(
            f"initial={summarise(initial)} is an absorbing state of this model, or can only drain "
            "into one. Start inside (0, 1)."
        )
    return shares, active


def _frozen(model: Model, reason: str) -> Exception:
    return NoAnswerError(
        f"{model!r} freezes on this network, and has no stationary state to measure: {reason}. "
        "Follow it in time with simulate.",
        Status.NEUTRAL,
    )


def _require_room(graphs: Graphs, runs: int, samples: int, states: int) -> None:
    size, degrees, shares, _ = graphs.ensemble
    graph = 0 if graphs.graph.indptr.size else 8 * size + 4 * (degrees @ shares)
    require_memory(
        runs
        * (
            graph + stored_states(size) * size * bits_for(states) / 8 + (100 + 8 * states) * samples
        ),
        f"Measuring {runs:,} runs of size {size:,}",
        "Ask for fewer runs.",
    )
