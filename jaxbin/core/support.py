"""What works with what. The refusals, the manual's page and the tests all come from this table.

Every call takes a two-state model with constant parameters, on a `Degrees` or a graph. A `Feature`
is one change from that case. Whatever no `Refusal` names must work. `Groups` of `Links` count as
`Links`, since there they change no equation.
"""

import enum
from typing import NamedTuple


class Feature(enum.Flag):
    """`A | B` stands for either."""

    PAIR_RATES = enum.auto()
    MANY_STATES = enum.auto()
    SCHEDULE = enum.auto()
    DURATIONS = enum.auto()
    GROUPS = enum.auto()
    LINKS = enum.auto()
    TIMED_LINKS = enum.auto()
    MASTER_EQUATION = enum.auto()
    PAIRS = enum.auto()
    DEGREES = enum.auto()
    MEAN_FIELD = enum.auto()
    FIRST_MOMENT = enum.auto()
    HIGHER_MOMENTS = enum.auto()
    EXACT = enum.auto()


MOMENTS = Feature.FIRST_MOMENT | Feature.HIGHER_MOMENTS
REDUCED = Feature.PAIRS | Feature.DEGREES | Feature.MEAN_FIELD | MOMENTS
CLOSURES = Feature.MASTER_EQUATION | REDUCED | Feature.EXACT
ANY_LINKS = Feature.LINKS | Feature.TIMED_LINKS

HEADINGS = {
    Feature.PAIR_RATES: "pair rates",
    Feature.MANY_STATES: "3+ states",
    Feature.SCHEDULE: "`Schedule`",
    Feature.DURATIONS: "`Duration`",
    Feature.GROUPS: "`Groups`",
    Feature.LINKS: "`Links`",
    Feature.TIMED_LINKS: "timed `Links`",
    Feature.MASTER_EQUATION: '`"ame"`, `"full"`',
    Feature.PAIRS: '`"pa"`',
    Feature.DEGREES: '`"hmf"`',
    Feature.MEAN_FIELD: '`"mf"`',
    Feature.FIRST_MOMENT: "`Moments(1)`",
    Feature.HIGHER_MOMENTS: "higher `Moments`",
    Feature.EXACT: "`Exact`",
}


class Call(enum.Enum):
    """A row of the table, with its heading."""

    SOLVE = "`solve`"
    STEADY_STATE = "`steady_state`"
    FLUCTUATIONS_IN_TIME = "`fluctuations` in time"
    STATIONARY_FLUCTUATIONS = "`fluctuations`, stationary, with any `lags` and `frequencies`"
    CORRECTIONS = "`corrections` of order 1/N"
    LANGEVIN = "`langevin`"
    INVASION = "`invasion`"
    CRITICAL_POINT = "`critical_point`"
    CONTINUATION = "`continuation`"
    PHASE_DIAGRAM = "`phase_diagram`"
    EQUATIONS = "`drift`, `jacobian`, `noise_matrix`"
    FIT_IN_TIME = "`fit` to a time series"
    STATIONARY_FIT = "`fit` to stationary values"
    COUNTS = "`fit` and `log_likelihood` of `Counts`"
    HISTORY = "`log_likelihood` and `fit` of a `History`"
    SIMULATE = "`simulate`"
    MEASURE = "`measure`"
    CASCADE = "`cascade`, for threshold models only"
    REPLICATOR = "`replicator`, for a `Game` on a regular network only"


WITHOUT_CLOSURE = (Call.HISTORY, Call.SIMULATE, Call.MEASURE, Call.CASCADE, Call.REPLICATOR)
WITH_CLOSURE = tuple(call for call in Call if call not in WITHOUT_CLOSURE)
# Under `Exact` these take whatever `simulate` does.
BY_SIMULATION = (Call.SOLVE, Call.FIT_IN_TIME, Call.COUNTS)
_STATIONARY = (
    Call.STEADY_STATE,
    Call.STATIONARY_FLUCTUATIONS,
    Call.INVASION,
    Call.CRITICAL_POINT,
    Call.CONTINUATION,
    Call.PHASE_DIAGRAM,
    Call.STATIONARY_FIT,
    Call.MEASURE,
)


class Refusal(NamedTuple):
    """These `calls` refuse a request that has all of these `features`.

    The message is the `reason` and then what to do `instead`. The reason may name the user's
    `{model}`, its number of `{states}`, its `{scheduled}` parameter and the `{closure}`.
    """

    calls: tuple[Call, ...]
    features: tuple[Feature, ...]
    reason: str
    instead: str
    error: type[Exception] = ValueError

    def applies(self, call: Call, used: Feature) -> bool:
        """Whether it refuses a call with the features that are `used`."""
        return call in self.calls and all(feature & used for feature in self.features)


def _needs_constant_rates(calls: tuple[Call, ...], why: str, instead: str) -> Refusal:
    reason = "{model}'s {scheduled} is a Schedule, but " + why
    one_value = "; or give the parameter one value, such as the schedule's .at(t)"
    return Refusal(calls, (Feature.SCHEDULE,), reason, instead + one_value)


_THE_GRAPH = "; or pass the graph itself, which stands for its degrees"

_BY_NODE = "The theory on Links is by node"

REFUSALS = (
    Refusal(
        tuple(call for call in WITH_CLOSURE if call not in BY_SIMULATION),
        (Feature.EXACT,),
        "Exact is a mean over runs, with no equations, so it only follows that mean in time",
        "Use it in solve, or in a fit to data in time; for variances and stationary values of the "
        "exact process, use simulate or measure",
    ),
    Refusal(
        (Call.HISTORY,),
        (Feature.PAIR_RATES,),
        "{model} has pair rates, and the likelihood of a path reads only a node's own k and q",
        "Use a Model, and put what depends on the neighbour into the weights of directed Links",
    ),
    Refusal(
        (Call.CASCADE, Call.REPLICATOR),
        (ANY_LINKS,),
        "This theory knows only the degrees, and would ignore the weights of the Links",
        "Use solve or simulate",
    ),
    Refusal(
        (*WITH_CLOSURE, Call.MEASURE),
        (Feature.TIMED_LINKS,),
        "These Links change in time, which only the exact process can follow",
        "Use simulate, or solve with closure=Exact; or pass links.aggregated(), which has their "
        "mean weights",
    ),
    Refusal(
        (
            Call.FLUCTUATIONS_IN_TIME,
            Call.STATIONARY_FLUCTUATIONS,
            Call.CORRECTIONS,
            Call.LANGEVIN,
        ),
        (Feature.LINKS,),
        f"{_BY_NODE}, and gives no variances",
        "Use simulate or measure",
    ),
    Refusal(
        (Call.EQUATIONS,),
        (Feature.LINKS,),
        f"{_BY_NODE}, and its equations are not public",
        "Use solve, which is differentiable",
    ),
    Refusal(
        (*WITH_CLOSURE, Call.SIMULATE, Call.MEASURE),
        (ANY_LINKS, Feature.PAIR_RATES),
        "{model} has pair rates, which do not work on Links",
        "Use a Model, and put what depends on the neighbour into the weights of directed Links",
    ),
    Refusal(
        WITH_CLOSURE,
        (Feature.LINKS, Feature.MASTER_EQUATION | Feature.DEGREES | MOMENTS),
        "closure={closure!r} counts whole neighbours, and does not work on Links",
        "Use closure='pa' or 'mf', which are by node there; or simulate",
    ),
    _needs_constant_rates(
        _STATIONARY,
        "a stationary state exists only while the rates stay the same",
        "Follow the model in time with solve, simulate or fluctuations(ts=...)",
    ),
    _needs_constant_rates(
        (Call.EQUATIONS,), "a State does not say what time it is", "Use solve to follow it"
    ),
    _needs_constant_rates(
        (Call.CASCADE,), "cascade's two equations hold for fixed thresholds only", "Use solve"
    ),
    _needs_constant_rates(
        (Call.REPLICATOR,), "replicator's equilibrium is that of one game", "Use solve"
    ),
    Refusal(
        (Call.CASCADE, Call.REPLICATOR),
        (Feature.GROUPS,),
        "This theory knows only the degrees, and would ignore the Groups",
        "Use solve or simulate" + _THE_GRAPH,
    ),
    Refusal(
        (Call.CASCADE, Call.REPLICATOR),
        (Feature.MANY_STATES,),
        "This theory is for two states, and {model} has {states}",
        "Use solve",
        TypeError,
    ),
    Refusal(
        (Call.CASCADE,),
        (Feature.PAIR_RATES,),
        "cascade is for threshold models, and {model} has pair rates",
        "Use solve",
    ),
    Refusal(
        (Call.CORRECTIONS,),
        (Feature.MANY_STATES,),
        "The 1/N corrections are for two states, and {model} has {states}",
        "Leave corrections out, and find the shift of the mean with langevin or simulate",
    ),
    Refusal(
        WITH_CLOSURE,
        (Feature.GROUPS, REDUCED),
        "closure={closure!r} does not work on Groups",
        "Use closure='ame' or 'full'" + _THE_GRAPH,
    ),
    Refusal(
        WITH_CLOSURE,
        (Feature.GROUPS, Feature.PAIR_RATES),
        "{model} has pair rates, which the theory on Groups does not follow",
        "Use simulate or measure" + _THE_GRAPH,
    ),
    Refusal(
        WITH_CLOSURE,
        (Feature.MANY_STATES, MOMENTS),
        "{closure} is for two states, and {model} has {states}",
        "Use closure='pa' or 'ame'",
    ),
    Refusal(
        (Call.MEASURE,),
        (Feature.DURATIONS,),
        "{model} has a Duration, and measure's chains keep no clocks",
        "Use simulate, and average over its later times",
    ),
    Refusal(
        (Call.CASCADE, Call.REPLICATOR, Call.CORRECTIONS),
        (Feature.DURATIONS,),
        "This theory is for two states with plain rates, and {model} has a Duration",
        "Use solve, fluctuations without corrections, or simulate",
    ),
    Refusal(
        WITH_CLOSURE,
        (Feature.DURATIONS, MOMENTS),
        "{closure} is for two states with plain rates, and {model} has a Duration",
        "Use closure='pa' or 'ame'",
    ),
    Refusal(
        WITH_CLOSURE,
        (Feature.DURATIONS, Feature.PAIR_RATES),
        "{model} has pair rates, which the theory cannot follow through the stages of a Duration",
        "Use simulate",
    ),
    Refusal(
        (Call.LANGEVIN,),
        (Feature.HIGHER_MOMENTS,),
        "langevin cannot use {closure}: its lift can be negative, and a negative flux has no noise "
        "to draw",
        "Use closure='ame' or 'pa', or fluctuations",
    ),
)


def refusal_of(call: Call, used: Feature) -> Refusal | None:
    """Why a call with these features is refused, if it is."""
    call = Call.SIMULATE if Feature.EXACT in used and call in BY_SIMULATION else call
    return next((refusal for refusal in REFUSALS if refusal.applies(call, used)), None)
