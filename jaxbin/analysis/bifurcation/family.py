"""A problem with one of its parameters set free."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.analysis.problem import check_rates, compartment_count, pose
from jaxbin.closures.dynamics import Dynamics, Problem, Variables
from jaxbin.core import checks
from jaxbin.models._parameters import scalar_parameter


class Family(eqx.Module):
    """The problems that arise as `parameter` runs through `bracket`."""

    problem: Problem
    bracket: Float[Array, " 2"]
    parameter: str = eqx.field(static=True)

    def at(self, value: Any) -> Problem:
        """The problem with the parameter at `value`."""
        return eqx.tree_at(
            lambda problem: getattr(problem.model, self.parameter), self.problem, value
        )

    def drift(self, x: Variables, value: Array) -> Variables:
        """The drift as a function of the state and the parameter."""
        return Dynamics(self.at(value)).drift(x)

    def slope(self, x: Variables, value: Array) -> Variables:
        """The derivative of the drift in the parameter."""
        return jax.jvp(lambda value: self.drift(x, value), (value,), (jnp.ones_like(value),))[1]

    def work(self, *_: Any) -> float:
        """A search runs once where other analyses run often, so optimising it pays later."""
        return compartment_count(self.problem) / 4

    @property
    def width(self) -> Array:
        """The length of the bracket."""
        return self.bracket[1] - self.bracket[0]


def as_family(model: Any, network: Any, closure: Any, parameter: Any, bracket: Any) -> Family:
    """Check the arguments of `continuation` and `critical_point`."""
    problem = pose(model, network, closure)
    parameter = scalar_parameter(problem.model, parameter)
    bracket = checks.floats("bracket", bracket)
    if bracket.shape != (2,):
        raise ValueError(f"bracket must be two numbers, (low, high), not shape {bracket.shape}.")
    holds = checks.in_range(bracket, -jnp.inf, jnp.inf).all() & (bracket[0] < bracket[1])
    bracket = checks.require(bracket, holds, "bracket must be finite, with low < high.")
    # The value that the model came with plays no part.
    family = Family(Family(problem, bracket, parameter).at(bracket.mean()), bracket, parameter)
    for end in range(2):
        check_rates(family.at(bracket[end]))
    return family
