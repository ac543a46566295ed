"""A problem with one of its parameters set free."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxbin.analysis.start import Origin
from jaxbin.closures.base import Closure
from jaxbin.closures.problem import Problem, make_problem
from jaxbin.closures.space import Variables
from jaxbin.closures.system import System
from jaxbin.closures.traits import Traits
from jaxbin.core import checks
from jaxbin.core.compilation import compiled_quickly
from jaxbin.core.support import Call
from jaxbin.core.tracing import TracedFunction, trace
from jaxbin.models._base import Model
from jaxbin.models._parameters import scalar_parameter
from jaxbin.networks.degrees import Network
from jaxbin.numerics.averages import ratio

# A unit of arclength lets a flux, or a rare state, change by this many factors of e.
E_FOLDS = 28.0
_MOST_PARTS, _MOST_VARIABLES = 10, 200_000


class Local(NamedTuple):
    """The system with the parameter at `p`, and the first two derivatives of its rates in p.

    That is all that the solvers see of a model, so they compile once for all models.
    """

    system: System
    derivatives: tuple[PyTree, ...]
    p: Array
    bracket: Float[Array, " 2"]

    @property
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return self.system.work

    def at(self, change: Any) -> System:
        """The system at p + change, to second order."""
        terms = jax.tree.map(lambda a, b: change * (a + change * b / 2), *self.derivatives)
        return self.system.with_rates(eqx.apply_updates(self.system.rates, terms))

    def _differentiate(self, method: Any, x: Variables) -> tuple[Array, Array]:
        def of_rates(rates: Any) -> Array:
            return method(self.system.with_rates(rates), x)

        return eqx.filter_jvp(of_rates, (self.system.rates,), self.derivatives[:1])

    def slope(self, x: Variables) -> Variables:
        """The derivative of the drift in the parameter."""
        return self._differentiate(System.drift, x)[1]

    def unit(self, x: Variables) -> Array:
        """A large change of the parameter: the bracket, or less if the fluxes change fast.

        So a transition is resolved on the scale of its own rates, however wide the bracket is.
        """
        fluxes, slopes = jax.lax.stop_gradient(self._differentiate(type(self.system).fluxes, x))
        sensitivity = ratio(jnp.abs(slopes).sum(), jnp.abs(fluxes).sum())
        return 1 / jnp.hypot(1 / jnp.ptp(self.bracket), sensitivity / E_FOLDS)


class Family(NamedTuple):
    """The systems that arise as a parameter runs through `bracket`.

    `seed` is the state that starts are seeded with, among nodes in the first.
    """

    middle: System
    rates: TracedFunction
    bracket: Float[Array, " 2"]
    seed: Any

    def seeded(self, share: Any, state: Any = None) -> Origin:
        """Independent nodes, in the seed state or in `state` with this probability."""
        xp = checks.numpy_for(share, self.seed)
        states = xp.eye(len(self.middle.traits.absorbing), dtype=checks.float_dtype())
        chosen = states[self.seed if state is None else state]
        return Origin(seeds=((1 - share) * states[0] + share * chosen).astype(states.dtype))

    @property
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return self.middle.work

    def near(self, p: Any) -> Local:
        """The system at p, and how it changes."""
        rates, traits, derivatives = _expand_rates(self.rates, p)
        return Local(self.middle.with_rates(rates, traits), derivatives, p, self.bracket)


@compiled_quickly
def _expand_rates(rates_at: TracedFunction, p: Array) -> tuple[PyTree, Traits, tuple[PyTree, ...]]:
    """The one program of a search that holds the user's code."""

    def with_slope(p: Array) -> tuple[PyTree, PyTree]:
        return jax.jvp(lambda p: eqx.filter(rates_at(p)[0], eqx.is_inexact_array), (p,), (one,))

    one = jnp.ones_like(p)
    (_, first), (_, second) = jax.jvp(with_slope, (p,), (one,))
    rates, traits = rates_at(p)
    return rates, traits, (first, second)


def as_family(
    call: Call, model: Model, network: Network, closure: str | Closure, parameter: str, bracket: Any
) -> tuple[Problem, Family]:
    """Check the arguments of `continuation` and `critical_point`."""
    problem = make_problem(call, model, network, closure, bracket).laid_out(packed=True)
    parameter = scalar_parameter(problem.model, parameter)
    _require_within_reach(problem)
    bracket = checks.floats("bracket", bracket)
    if bracket.shape != (2,):
        raise ValueError(f"bracket must be two numbers, (low, high), not shape {bracket.shape}.")
    holds = checks.in_range(bracket, -np.inf, np.inf).all() & (bracket[0] < bracket[1])
    bracket = checks.require(bracket, holds, "bracket must be finite, with low < high.")

    def at(model: Model, value: Any) -> Model:
        return eqx.tree_at(lambda model: getattr(model, parameter), model, value)

    for end in range(2):
        problem.check_rates(at(problem.model, bracket[end]))
    # The parameter's value in the user's model is ignored: use the middle of the bracket.
    problem = dataclasses.replace(problem, model=at(problem.model, bracket.mean()))
    rates = trace(lambda model, p: problem.rates(at(model, p)), problem.model, ())
    return problem, Family(
        problem.system(),
        rates,
        bracket.astype(checks.float_dtype()),
        np.int32(problem.scheme.seed or 1),
    )


def _require_within_reach(problem: Problem) -> None:
    """On `Groups` each step along a branch takes some hundreds of drifts, or thousands."""
    if problem.groups and (parts := problem.groups._separate_parts) > _MOST_PARTS:
        raise ValueError(
            f"These Groups fall into {parts:,} parts with no links between them, and each has "
            "transitions of its own. Pass the largest component, or use coarser groups."
        )
    if problem.groups and problem.variable_count > _MOST_VARIABLES:
        raise ValueError(
            f"Following a branch of {problem.variable_count:,} variables would take hours, and the "
            f"limit on Groups is {_MOST_VARIABLES:,}. Use coarser groups, such as by='degree', or "
            "sweep steady_state."
        )
