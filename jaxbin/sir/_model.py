"""The SIR model, and the state of a population by degree."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbin.core import checks
from jaxbin.core.forks import require_not_forked
from jaxbin.core.notices import warn
from jaxbin.core.result import Result
from jaxbin.models._base import parameter
from jaxbin.models._duration import is_duration
from jaxbin.models._parameters import Parametrised, in_domains, parameters, with_array_leaves
from jaxbin.models._per_group import varies_by_group
from jaxbin.models._timetable import schedules_in
from jaxbin.networks.degrees import Degrees, as_degrees
from jaxbin.networks.types import Graph
from jaxbin.sir._roots import positive_root

if TYPE_CHECKING:
    from jaxbin.sir._fitting import AnnealedTheory

# From the process itself to its coarsest diffusion.
LEVELS = ("exact", "full", "partial", "reduced", "semi-deterministic")


class SIR(Parametrised):
    """An SIR epidemic among N people whose contacts are drawn afresh, in proportion to degree.

    A susceptible of degree k is infected at the rate β·k·λ. Here λ is the sum of the degrees of all
    infected people, divided by N. For fixed links, use `jaxbin.models.SIR`.

    Args:
        beta: The rate β. A rate b for each link is `beta = b / network.mean`.
        recovery: The rate γ at which an infected person recovers, for good.

    Example:
        >>> import jaxbin as jb
        >>> print(f"{jb.sir.r0(jb.sir.SIR(beta=0.125), jb.Degrees.regular(4)):.1f}")
        2.0
    """

    beta: float = parameter(0)
    recovery: float = parameter(0, default=1.0, strict=True)

    def __check_init__(self) -> None:
        if varies_by_group(self):
            raise ValueError(
                "jaxbin.sir.SIR has no groups, so it takes no PerGroup. Use jaxbin.models.SIR on "
                "jaxbin.Groups."
            )

    def _theory_to_fit(self, closure: object) -> AnnealedTheory:
        """What `jaxbin.fit` uses in place of a closure."""
        from jaxbin.sir._fitting import AnnealedTheory  # it is built on this class

        if closure is not None:
            raise ValueError("SIR lives on an annealed network and has no closure. Omit closure.")
        return AnnealedTheory(as_sir(self))


class State(Result):
    """The shares of the population that are susceptible and infected, by degree.

    The rest have recovered. Pass it as `initial` to the functions of `jaxbin.sir`.

    Args:
        susceptible: For each of the network's degrees, the share of all people who have it and are
            susceptible.
        infected: The same for those who are infected.
        theta: The value from which θ starts. The dynamics only multiply it.

    Example:
        Half of the people are immune from the start:

        >>> import jaxbin as jb
        >>> model, net = jb.sir.SIR(beta=0.25), jb.Degrees.regular(4)
        >>> start = jb.sir.State(susceptible=[0.49], infected=[0.01])
        >>> print(jb.sir.solve(model, net, [50], initial=start).susceptible.round(3))
        [0.098]
    """

    susceptible: Float[Array, " classes"]
    infected: Float[Array, " classes"]
    theta: Float[ArrayLike, ""] = 1.0

    @classmethod
    def from_cases(cls, network: Degrees | Graph, infected: Mapping[int, float]) -> "State":
        """Build the start that Parra-Rojas, House and McKane (2016) use.

        The susceptibles of degree k are P_k·θ^k, with θ chosen so that nobody has recovered.

        Args:
            network: A `Degrees`. A graph is reduced to its degrees, with a warning.
            infected: For each degree that has cases, their share of the whole population.

        Returns:
            The `State`.

        Example:
            >>> import jaxbin as jb
            >>> start = jb.sir.State.from_cases(jb.Degrees([1, 5], [0.5, 0.5]), {1: 0.01})
            >>> print(start.infected, start.susceptible.round(3))
            [0.01 0.  ] [0.498 0.492]
        """
        degrees = annealed_degrees(network)
        if not isinstance(infected, Mapping):
            raise TypeError(f"infected must be a dict of degree: share, not {infected!r:.80}.")
        k, weights = degrees.degrees, probabilities(degrees)
        cases = jnp.zeros_like(weights)
        for degree, share in infected.items():
            share = checks.number(f"infected[{degree}]", share, 0, 1)
            cases = cases.at[class_of(degrees, degree, "infected")].set(share)
        cases = checks.require(
            cases,
            cases.sum() < weights @ (k > 0),
            "infected must add up to less than the share of people who have links.",
        )
        x = positive_root(lambda x: cases.sum() + weights @ jnp.expm1(-k * x), jnp.array(50.0))
        return cls(weights * jnp.exp(-k * x), cases, jnp.exp(-x))


def as_sir(model: Any) -> SIR:
    """The model with array leaves, so that new values need no new compilation."""
    if not isinstance(model, SIR):
        raise TypeError(f"model must be a jaxbin.sir.SIR, such as SIR(0.3), not {model!r:.80}.")
    for name in schedules_in(model):
        raise ValueError(
            f"SIR's {name} is a Schedule, but the theory of jaxbin.sir is for constant rates. Use "
            "jaxbin.models.SIR; or give the parameter one value, such as the schedule's .at(t)."
        )
    for name in (name for name, value in parameters(model).items() if is_duration(value)):
        raise ValueError(
            f"SIR's {name} is a Duration, but the theory of jaxbin.sir is for plain rates. Use "
            "jaxbin.models.SIR."
        )
    return with_array_leaves(model)


def valid_sir(model: Any) -> SIR:
    """As `as_sir`, for analyses without a status: traced parameters are checked at run time."""
    require_not_forked()
    model = as_sir(model)
    if not checks.is_traced(model):
        return model
    message = "SIR's beta must be finite and at least 0, and its recovery finite and above 0."
    return checks.require(model, in_domains(model), message)


def annealed_degrees(network: Any) -> Degrees:
    """The degrees of a user's `network`, with a warning if it has links that will be ignored."""
    degrees = as_degrees(network)
    if not isinstance(network, Degrees):
        warn_of_ignored_links("")
    return degrees


def warn_of_ignored_links(arguments: str) -> None:
    """`arguments` are what must go with the graph's `Degrees` to keep the result."""
    warn(
        "jaxbin.sir ignores the links of a graph: it keeps the degrees, and draws every contact "
        "afresh. An epidemic on the graph itself can be far smaller: for that, give "
        "jaxbin.models.SIR to jaxbin.simulate or jaxbin.solve. To accept this one without a "
        f"warning, pass Degrees.from_graph(graph){arguments}."
    )


def probabilities(degrees: Degrees) -> Float[Array, " classes"]:
    """P_k, normalised here so that a gradient in the leaf itself respects ΣP_k = 1."""
    weights = jnp.asarray(degrees.probabilities, checks.float_dtype())
    return weights / weights.sum()


def class_of(degrees: Degrees, degree: Any, name: str) -> int:
    """The position of `degree` among those that occur. `name` is the argument that gave it."""
    ks = degrees.degrees
    degree = checks.integer(f"A degree in {name}", degree)
    nearest = int(np.abs(ks - degree).argmin())
    if ks[nearest] != degree:
        raise ValueError(
            f"{name} names degree {degree}, which the network does not have. "
            f"The nearest is {ks[nearest]}."
        )
    return nearest
