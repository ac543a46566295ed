# isort: skip_file

# Networks
from .networks.degrees import Degrees as Degrees
from .networks.groups import Groups as Groups
from .networks.links import Links as Links
from .networks.reading import read_degrees as read_degrees
from .networks.reading import read_links as read_links
from .networks.reading import read_network as read_network

# Models
from . import models as models
from .models._base import Model as Model
from .models._base import PairModel as PairModel
from .models._multistate import MultiStateModel as MultiStateModel
from .models._per_group import PerGroup as PerGroup
from .models._duration import Duration as Duration
from .models._schedule import Schedule as Schedule

# Closures, and their equations for those who build on them
from .closures.moments import Moments as Moments
from .exact.closure import Exact as Exact
from .closures.state import State as State
from .analysis.equations import drift as drift
from .analysis.equations import initial_state as initial_state
from .analysis.equations import jacobian as jacobian
from .analysis.equations import noise_matrix as noise_matrix

# Theory
from .analysis.solve import solve as solve
from .analysis.steady import steady_state as steady_state
from .analysis.fluctuations import fluctuations as fluctuations
from .analysis.langevin import langevin as langevin
from .analysis.cascade import cascade as cascade
from .analysis.replicator import replicator as replicator
from .analysis.invasion import invasion as invasion
from .analysis.bifurcation.continuation import continuation as continuation
from .analysis.bifurcation.critical import critical_point as critical_point
from .analysis.bifurcation.phases import phase_diagram as phase_diagram

# The exact process
from .simulation.simulate import simulate as simulate
from .simulation.measure import measure as measure

# Fitting and sweeps
from .histories.history import History as History
from .fitting.observations import Observations as Observations
from .fitting.counts.counts import Counts as Counts
from .fitting.counts.reading import read_counts as read_counts
from .fitting.fit import fit as fit
from .fitting.likelihood import log_likelihood as log_likelihood
from .fitting.critical import fit_critical_point as fit_critical_point
from .sweeps.sweep import sweep as sweep

# SIR on annealed networks, and pictures
from . import sir as sir
from . import plot as plot

# Failure
from .core.notices import AmbiguousFileWarning as AmbiguousFileWarning
from .core.status import SolverError as SolverError
from .core.status import Status as Status

__version__: str
