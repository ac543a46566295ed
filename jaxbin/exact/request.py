"""What a solve under `Exact` is asked: the numbers that JAX may trace, and the rest."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxbin.core import checks
from jaxbin.models._base import Model
from jaxbin.models._rates import as_model
from jaxbin.models._scheme import Scheme
from jaxbin.models._seeding import Seeding
from jaxbin.networks.adjacency import Adjacency
from jaxbin.networks.degrees import Degrees, Network
from jaxbin.networks.groups import Groups
from jaxbin.networks.links import Links
from jaxbin.simulation.plan import PlannedRuns, Start, plan_runs
from jaxbin.simulation.simulator import as_simulator


class Inputs(NamedTuple):
    """`initial` is here if it gives shares, and `degrees` if they are the network."""

    model: Model
    initial: Seeding | None
    ts: Float[Array | np.ndarray, " times"]
    degrees: Degrees | None
    seed: UInt32[Array | np.ndarray, " 2"]


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """`graph` is the network unless that is a `Degrees`. `by_node` is a start without shares."""

    scheme: Scheme
    graph: Adjacency | Groups | Links | None
    by_node: Start | None
    runs: int
    size: int | None
    flows: bool
    threads: int | None
    throw: bool

    def planned(self, inputs: Inputs) -> PlannedRuns:
        """The runs for concrete inputs."""
        network = cast(Network, self.graph if inputs.degrees is None else inputs.degrees)
        ts = np.array(checks.times(inputs.ts, to_the_end=True))
        simulator = as_simulator(as_model(inputs.model, network), network, self.size, ts)
        start = inputs.initial if self.by_node is None else self.by_node
        return plan_runs(simulator, ts, self.runs, inputs.seed, start)
