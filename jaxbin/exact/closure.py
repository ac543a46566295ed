"""`Exact`, and the solution that it gives."""

from __future__ import annotations

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from jaxbin.analysis.solve import Solution
from jaxbin.closures.sampled import Sampled
from jaxbin.core import checks
from jaxbin.core.compilation import without_derivatives
from jaxbin.core.flows import NO_GROUPS, Flows
from jaxbin.core.result import DERIVED
from jaxbin.core.seeds import Seed, seed_sequence, seed_words
from jaxbin.core.support import Call
from jaxbin.core.types import Numbers
from jaxbin.exact.host import mean_of_runs
from jaxbin.exact.request import Inputs, Setting
from jaxbin.models._base import Model
from jaxbin.models._features import require_support
from jaxbin.models._multistate import scheme_of
from jaxbin.models._rates import as_model
from jaxbin.models._timetable import timetable
from jaxbin.networks.adjacency import as_adjacency
from jaxbin.networks.degrees import Degrees, Network
from jaxbin.networks.groups import Groups, groups_of
from jaxbin.networks.links import Links
from jaxbin.simulation.runs import thread_count
from jaxbin.simulation.states import is_by_node, seeded_shares


class ExactSolution(Solution):
    """What `solve` returns under `Exact`: a `Solution` with standard errors, and with no `state`.

    Attributes:
        density_error: The standard error of `density`, from the scatter of the runs.
        active_links_error: That of `active_links`.
    """

    density_error: Float[Array, " times"]
    active_links_error: Float[Array, " times"]
    _shares_error: Float[Array, "times states"] = eqx.field(repr=False)
    _by_group_error: Float[Array, "times groups"] | None
    _flows_error: Flows | None

    @property
    def shares_error(self) -> dict[int | str, Array]:
        """The standard error of each of the `shares`."""
        return {state: self._shares_error[..., index] for index, state in enumerate(self._states)}

    @property
    def by_group_error(self) -> Array:
        """On `Groups`, the standard error of `by_group`."""
        if self._by_group_error is None:
            raise AttributeError(NO_GROUPS)
        return self._by_group_error

    @property
    def flows_error(self) -> Flows:
        """With `flows=True`, the standard error of the `flows` in the whole network."""
        return self._flows_error or self.flows

    def _shown(self) -> dict[str, object]:
        shown = super()._shown()
        return shown | ({"shares_error": self.shares_error} if "shares" in shown else {})


class Exact(Sampled):
    """The exact process as a closure: the mean of simulated runs, with its standard error.

    Pass it as `closure=` to `solve`, `fit` or `sweep`. It makes no approximation, on any network,
    and its error falls as 1/√runs. `jax.grad` and `jax.jvp` give derivatives without bias, in the
    parameters and in `initial`. Inside `jit` and `vmap` it calls the simulator on the host.

    Args:
        runs: The number of independent runs, at least 2.
        seed: An int or a JAX key. It fixes the runs, which are those of `simulate`. It may be
            traced, so that each step of an optimiser has fresh ones.
        size: The number of nodes, if the network is a `Degrees`. Each run then draws its own graph.
        threads: How many threads share the runs. By default, one for each usable core. It changes
            no result.

    Attributes:
        runs: The number of runs.
        size: The number of nodes, or None.

    Example:
        The final size of an epidemic in a karate club, and its slope in the infection rate:

        >>> import jax
        >>> import jaxbin as jb
        >>> import networkx as nx
        >>> club, exact = nx.Graph(list(nx.karate_club_graph().edges)), jb.Exact(20_000, seed=0)
        >>> def final_size(infection):
        ...     sir = jb.models.SIR(infection)
        ...     return jb.solve(sir, club, [30], initial=0.1, closure=exact).shares["R"][-1]
        >>> size, slope = jax.value_and_grad(final_size)(0.3)
        >>> print(f"{size:.2f} {slope:.1f}")
        0.37 1.0
    """

    runs: int = eqx.field(static=True)
    _seed: UInt32[Array | np.ndarray, " 2"]
    size: int | None = eqx.field(static=True)
    _threads: int | None = eqx.field(static=True, metadata=DERIVED)

    def __init__(
        self, runs: int, seed: Seed, *, size: int | None = None, threads: int | None = None
    ) -> None:
        self.runs, self._seed = checks.integer("runs", runs, 2), seed_words(seed)[-2:]
        if not checks.is_traced(self._seed):
            self._seed = np.asarray(self._seed)
        self.size = None if size is None else checks.integer("size", size, 1)
        self._threads = None if threads is None else thread_count(threads)

    def _with(self, runs: int | None, stream: int) -> Exact:
        """Another number of runs. Each `stream` but 0 has random numbers of its own."""
        seed = seed_sequence(self._seed, stream).generate_state(2) if stream else self._seed
        return Exact(runs or self.runs, seed, size=self.size, threads=self._threads)

    def _solve(
        self, model: Model, network: Network, ts: Numbers, initial: PyTree, flows: bool, throw: bool
    ) -> ExactSolution:
        model, ts = as_model(model, network), checks.times(ts, to_the_end=True)
        require_support(Call.SOLVE, model, network, self)
        setting, inputs = self._request(model, network, ts, initial, flows, throw)
        whole, by_group, (errors, group_errors), _, status = mean_of_runs(inputs, setting=setting)
        scheme, groups = setting.scheme, groups_of(network)
        switches = timetable(without_derivatives(model), without_derivatives(ts)[-1]).switches

        def as_flows(values: Array | None, by_group: Array | None) -> Flows | None:
            return None if values is None else Flows(values, scheme.states, scheme.moves, by_group)

        return ExactSolution(
            ts=ts,
            density=whole.density,
            active_links=whole.active_links,
            state=None,  # type: ignore[arg-type]
            states=None,
            status=status,
            closure=self.name,
            density_error=errors.density,
            active_links_error=errors.active_links,
            _shares_error=errors.shares,
            _by_group=by_group.density,
            _by_group_error=group_errors.density,
            _groups=groups,
            _flows=as_flows(whole.flows, by_group.flows),
            _flows_error=as_flows(errors.flows, None),
            _switches=switches if len(switches) else None,
            **scheme.result_fields(whole.shares),
        )

    def _request(
        self, model: Model, network: Network, ts: Array, initial: PyTree, flows: bool, throw: bool
    ) -> tuple[Setting, Inputs]:
        scheme, degrees = scheme_of(model), network if isinstance(network, Degrees) else None
        if degrees is not None and self.size is None:
            raise ValueError(
                "On Degrees each run draws a graph, so Exact needs its number of nodes: "
                f"Exact({self.runs}, seed, size=...)."
            )
        graph = None
        if degrees is None:
            graph = network if isinstance(network, Groups | Links) else as_adjacency(network)
        if type(initial).__name__ == "State" or initial is None:
            raise TypeError(
                "Under Exact, initial is a share, a dict of shares, or a dict from each node to "
                f"its state, not {type(initial).__name__}."
            )
        by_node, shares = (initial, None) if is_by_node(scheme, initial) else (None, initial)
        if by_node is None and not checks.is_traced(shares):
            seeded_shares(scheme, shares, groups_of(network))  # a wrong one is an error at once
        options = (self.runs, self.size, flows, self._threads, throw)
        return Setting(scheme, graph, by_node, *options), Inputs(
            model, shares, ts, degrees, self._seed
        )

    def __repr__(self) -> str:
        if checks.is_traced(self._seed) or np.ndim(self._seed) != 1:
            seed = "..."
        else:
            seed = str(int(self._seed[0]) << 32 | int(self._seed[1]))
        return f"Exact(runs={self.runs}, seed={seed}{f', size={self.size}' * bool(self.size)})"
