"""The results that pictures take. Only type checkers import this, since it loads every analysis."""

from jaxbin.analysis.cascade import Cascade
from jaxbin.analysis.langevin import Paths
from jaxbin.analysis.replicator import Replicator
from jaxbin.analysis.solve import Solution
from jaxbin.analysis.spread import Fluctuations
from jaxbin.analysis.steady import SteadyState
from jaxbin.simulation.measure import Measurement
from jaxbin.simulation.simulate import Simulation

Runs = Simulation | Paths
SharesInTime = Solution | Fluctuations | Runs
ResultWithFlows = Solution | Simulation
ResultInTime = SharesInTime | Cascade | Replicator
ResultOnGroups = SharesInTime | SteadyState | Measurement
