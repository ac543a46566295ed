"""A problem along a line through its free parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxbin.analysis.bifurcation.parameters import Free, Values, as_free
from jaxbin.analysis.bifurcation.stages import Stages, through_all_stages
from jaxbin.analysis.residents import conserving, present_in, totals_of
from jaxbin.analysis.start import Initial, Origin
from jaxbin.closures.base import Closure
from jaxbin.closures.posing import make_problem
from jaxbin.closures.problem import Problem
from jaxbin.closures.space import Shares, Variables
from jaxbin.closures.system import System
from jaxbin.closures.traits import Traits
from jaxbin.core import checks
from jaxbin.core.compilation import compiled_quickly, on_host
from jaxbin.core.support import Call
from jaxbin.core.tracing import TracedFunction, trace
from jaxbin.models._base import Model
from jaxbin.models._move_graph import MoveGraph, States
from jaxbin.models._timed_moves import warn_of_unmatched, with_stages
from jaxbin.networks.degrees import Network
from jaxbin.networks.links import links_of
from jaxbin.numerics.averages import ratio

# A unit of arclength lets a flux, or a rare state, change by this many factors of e.
E_FOLDS = 28.0
_MOST_PARTS, _MOST_VARIABLES = 10, 200_000


class Inputs(NamedTuple):
    """What a parameter can change in a system: its rates, and the totals that it conserves."""

    rates: PyTree
    totals: Array | None

    @classmethod
    def of(cls, system: System) -> "Inputs":
        return cls(system.rates, system.surface.conserved and system.surface.conserved.totals)

    def into(self, system: System, traits: Traits | None = None) -> System:
        """The system with these inputs."""
        sums = system.surface.conserved and system.surface.conserved._replace(totals=self.totals)  # type: ignore[arg-type]
        return system.with_rates(self.rates, traits).on(system.surface._replace(conserved=sums))


class Local(NamedTuple):
    """The system with the parameter at `p`, and the first two derivatives of its inputs in p.

    That is all that the solvers see of a model, so they compile once for all models.
    """

    system: System
    derivatives: tuple[Inputs, Inputs]
    p: Array
    bracket: Float[Array, " 2"]
    stages: Stages | None = None

    @property
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return self.system.work

    def at(self, change: ArrayLike) -> System:
        """The system at p + change, to second order."""
        terms = jax.tree.map(lambda a, b: change * (a + change * b / 2), *self.derivatives)
        return eqx.apply_updates(Inputs.of(self.system), terms).into(self.system)

    def _differentiate(
        self, method: Callable[[System, Variables], Array], x: Variables
    ) -> tuple[Array, Array]:
        def of_inputs(inputs: Inputs) -> Array:
            return method(inputs.into(self.system), x)

        return eqx.filter_jvp(of_inputs, (Inputs.of(self.system),), self.derivatives[:1])

    def slope(self, x: Variables) -> Variables:
        """The derivative of the drift in the parameter."""
        return self._differentiate(System.drift, x)[1]

    def untimed(self, fluxes: Array) -> Array:
        """Values by move, with 0 for the moves of a duration's stages."""
        return fluxes if self.stages is None else jnp.where(self.stages.timed, 0.0, fluxes.T).T

    def unit(self, x: Variables) -> Array:
        """A large change of the parameter: the bracket, or less if the fluxes change fast.

        So a transition is resolved on the scale of its own rates, however wide the bracket is.
        """
        fluxes, slopes = jax.lax.stop_gradient(self._differentiate(type(self.system).fluxes, x))
        slopes = self.untimed(slopes)
        sensitivity = ratio(jnp.abs(slopes).sum(), jnp.abs(fluxes).sum())
        return 1 / jnp.hypot(1 / jnp.ptp(self.bracket), sensitivity / E_FOLDS)


class Line(NamedTuple):
    """The free parameters are `through` + p·`direction`."""

    through: Values
    direction: Values

    def at(self, p: ArrayLike) -> Values:
        return self.through + p * self.direction


class Structure(NamedTuple):
    """The moves along a line, the `parts` that they keep apart, and the sets that are `closed` out.

    Only the states `among` can have nodes. The search prefers to measure by the `seed` state.
    """

    graph: MoveGraph
    parts: Int[np.ndarray, " states"]
    among: States
    closed: Bool[Array | np.ndarray, "sets states"]
    seed: np.int32
    stages: Stages | None


class Family(NamedTuple):
    """The systems that arise on a `line` as p runs through `bracket`. See `Free` for the start.

    They observe the seed state, so that what the user observes cannot change a search.
    """

    middle: System
    rates: TracedFunction
    line: Line
    bracket: Float[Array, " 2"]
    start: Origin
    shifts: Float[np.ndarray, "free states"] | None
    structure: Structure

    @property
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return self.middle.work

    @property
    def empty(self) -> States:
        """The states that it keeps empty."""
        empty = self.middle.surface.empty
        return ~self.structure.graph.every if empty is None else empty

    def without(self, empty: States | None) -> "Family":
        """The family in which these states stay empty. Of two states, none ever does."""
        is_kept = empty is None or self.middle.surface.empty is None
        return self if is_kept else self._replace(middle=self.middle.without(empty))  # type: ignore[arg-type]

    def origin(self, p: ArrayLike) -> Origin:
        """The user's start at p."""
        if self.shifts is None:
            return self.start
        seeds = self.start.seeds.T + self.line.at(p) @ self.shifts  # type: ignore[union-attr]
        return Origin(seeds.T.astype(checks.float_dtype()))

    def seeds(self, p: ArrayLike) -> Array:
        """Those of the user's start; or, if that is a state, its shares."""
        seeds, x, _ = on_host(self.origin(p))
        return self.middle.shares(x) if seeds is None else seeds  # type: ignore[arg-type]

    def mixed(self, weights: Shares | np.ndarray, p: ArrayLike) -> Origin:
        """Independent nodes. Each part has its share of the start, split by these weights."""
        together = self.structure.parts[:, None] == self.structure.parts
        seeds, sums = self.seeds(p), together @ weights
        split = (together @ seeds).T * weights / (sums + (sums == 0))
        found = checks.numpy_for(split).where(sums > 0, split, seeds.T).T
        return Origin(found.astype(checks.float_dtype()))

    def default_weights(self) -> Float[Array | np.ndarray, "starts states"]:
        """Nearly all in the seed state, then in the first, then in each other; and an even mix."""
        states, seed = len(self.structure.parts), self.structure.seed
        order = checks.numpy_for(seed).argsort(
            np.arange(states) - states * (np.arange(states) == seed)
        )
        near = 0.99 * np.eye(states) + 0.01 / (states - 1) * (1 - np.eye(states))
        if stages := self.structure.stages:
            order = order[: stages.members.shape[1]]
        xp = checks.numpy_for(order)
        return xp.vstack([xp.asarray(near)[order], np.full(states, 1 / states)])

    def near(self, p: ArrayLike) -> Local:
        """The system at p, and how it changes."""
        rates, traits, (first, second) = _expand_rates(self.rates, self.line, p)
        totals, slopes, curvatures = Inputs.of(self.middle).totals, None, None
        if self.shifts is not None and totals is not None:
            along = self.line.direction @ self.shifts
            totals, slopes, curvatures = _expand_totals(self.middle, self.origin(p), along)
        system = Inputs(rates, totals).into(self.middle, traits)
        derivatives = (Inputs(first, slopes), Inputs(second, curvatures))
        return Local(system, derivatives, p, self.bracket, self.structure.stages)  # type: ignore[arg-type]


def _taylor(function: Callable[[Array], PyTree], p: Array) -> tuple[PyTree, PyTree]:
    """The first two derivatives."""
    one = jnp.ones_like(p)
    return tuple(
        pair[1] for pair in jax.jvp(lambda p: jax.jvp(function, (p,), (one,)), (p,), (one,))
    )  # type: ignore[return-value]


@compiled_quickly
def _expand_rates(
    rates_at: TracedFunction, line: Line, p: Array
) -> tuple[PyTree, Traits, tuple[PyTree, PyTree]]:
    """The one program of a search that holds the user's code."""
    slopes = _taylor(lambda p: eqx.filter(rates_at(line.at(p))[0], eqx.is_inexact_array), p)
    rates, traits = rates_at(line.at(p))
    return rates, traits, slopes


@compiled_quickly
def _expand_totals(system: System, origin: Origin, along: Shares) -> tuple[Array, Array, Array]:
    def totals(change: Array) -> Array:
        seeds = (origin.seeds.T + change * along).T  # type: ignore[union-attr]
        return totals_of(system, system.surface.conserved, Origin(seeds))

    return totals(jnp.zeros(())), *_taylor(totals, jnp.zeros(()))


class Plane(NamedTuple):
    """A problem with one or two parameters set `free`."""

    problem: Problem
    free: Free
    system: System
    rates: TracedFunction

    def along(self, line: Line, bracket: ArrayLike) -> Family:
        """The family on a line. Its structure is that of the middle of the bracket."""
        problem, free, dtype = self.problem, self.free, checks.float_dtype()
        xp = checks.numpy_for(line, bracket)
        line, bracket = Line(*(xp.asarray(a, dtype) for a in line)), xp.asarray(bracket, dtype)
        family = Family(self.system, self.rates, line, bracket, free.start, free.shifts, None)  # type: ignore[arg-type]
        p, origin = bracket.mean(), family.origin(bracket.mean())  # type: ignore[union-attr]
        graph = problem.move_graph(free.model_at(problem.model, line.at(p)))
        graph, seed = through_all_stages(graph, problem.scheme), np.int32(problem.scheme.seed or 1)
        parts = graph.parts(graph.every)
        among = (parts[:, None] == parts) @ present_in(self.system, origin)
        closed, stages = graph.closed_sets(parts, among), Stages.of(problem.scheme, dtype)
        structure = Structure(graph, parts, among, closed, seed, stages)
        middle = conserving(self.system, parts, origin)
        middle = middle.without(~among) if len(parts) > 2 else middle
        return family._replace(middle=middle, structure=structure)


def as_plane(
    call: Call,
    model: Model,
    network: Network,
    closure: str | Closure | None,
    brackets: Sequence[tuple[str, object]],
    initial: Initial | None,
) -> Plane:
    """Check the arguments of a search."""
    others = [bracket for _, bracket in brackets]
    problem = make_problem(call, model, network, closure, others).laid_out(packed=True)
    free = as_free(problem, brackets, initial)
    if problem.scheme.staging:
        scheme = with_stages(problem.scheme.plain, free.models_across(problem.model))
        (problem := dataclasses.replace(problem, scheme=scheme)).require_feasible()
        free = as_free(problem, brackets, initial)
        if call is not Call.CRITICAL_POINT:
            warn_of_unmatched(free.models_across(problem.model))
    _require_within_reach(problem)
    for ends in np.ndindex((2,) * len(brackets)):
        problem.check_rates(
            free.model_at(problem.model, free.box[np.arange(len(ends)), np.array(ends)])
        )
    # The values in the user's model are ignored: use the middle of the brackets.
    problem = dataclasses.replace(problem, model=free.model_at(problem.model, free.box.mean(1)))
    rates = trace(
        lambda model, values: problem.rates(free.model_at(model, values)),
        problem.model,
        (len(brackets),),
    )
    seed = np.equal(problem.scheme.owners, problem.scheme.seed or 1).astype(checks.float_dtype())
    return Plane(problem, free, dataclasses.replace(problem.system(), observed=seed), rates)


def as_family(
    call: Call,
    model: Model,
    network: Network,
    closure: str | Closure | None,
    parameter: str,
    bracket: object,
    initial: Initial | None,
) -> tuple[Problem, Family]:
    """Check the arguments of `continuation` and `critical_point`."""
    plane = as_plane(call, model, network, closure, [(parameter, bracket)], initial)
    return plane.problem, plane.along(Line(np.zeros(1), np.ones(1)), plane.free.box[0])


def _require_within_reach(problem: Problem) -> None:
    """On `Groups` and `Links` each step along a branch takes hundreds of drifts, or thousands."""
    kind = type(links_of(problem.network) or problem.network).__name__
    if kind == "Degrees":
        return
    if problem.separate_parts > _MOST_PARTS:
        raise ValueError(
            f"These {kind} fall into {problem.separate_parts:,} parts with no links between them, "
            "and each has transitions of its own. Pass the largest component"
            + (", or use coarser groups." if kind == "Groups" else ", or sweep invasion.")
        )
    if problem.variable_count > _MOST_VARIABLES:
        instead = "coarser groups, such as by='degree'" if kind == "Groups" else "invasion"
        raise ValueError(
            f"Following a branch of {problem.variable_count:,} variables would take hours, and the "
            f"limit on {kind} is {_MOST_VARIABLES:,}. Use {instead}, or sweep steady_state."
        )
