"""A model on a network under a closure: the object that every analysis is written against."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.closures import processes
from jaxbin.closures.base import Closure
from jaxbin.closures.binomial import binomial
from jaxbin.closures.cells import Cells
from jaxbin.closures.noise import Noise
from jaxbin.closures.state import State
from jaxbin.core.checks import by_precision
from jaxbin.core.status import Status, failure
from jaxbin.models._base import Model
from jaxbin.models._rates import tabulate
from jaxbin.networks.degrees import Degrees
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.ladder import Ladder
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.patterns import Anchor, Blocks, Pattern
from jaxbin.numerics.vectors import generic_vector

Variables = Float[Array, "2 cells"]


class Problem(eqx.Module):
    """What a user asked about, as a pytree that crosses `jit` and carries derivatives."""

    model: Model
    network: Degrees
    closure: Closure = eqx.field(static=True)

    def state(self, x: Array, is_change: bool = False) -> State:
        """Variables in the form that users read."""
        return State(x, self.closure, self.network._degrees, is_change)


class Dynamics:
    """The drift, noise and linearisation of a problem. Build it inside the traced function.

    A loop of many banded solves asks for `packed` variables. They are then laid out as the solver
    wants them, and `pack` and `unpack` convert.
    """

    def __init__(self, problem: Problem, packed: bool = False) -> None:
        self.problem, self.closure = problem, problem.closure
        self.degrees = problem.network._degrees
        self.cells = self.closure.cells(self.degrees)
        self.compartments = self.closure.compartments(self.degrees)
        # An empty class keeps a trace of nodes, so that its gradient is the one-sided limit.
        weights = problem.network.probabilities
        weights = weights + jnp.where(weights == 0, by_precision(1e-30, 1e-8), 0.0)
        self.network = eqx.tree_at(
            lambda network: network.probabilities, problem.network, weights / weights.sum()
        )
        self.totals = self.closure.totals(self.network.probabilities)
        self.rates = tabulate(problem.model, *self.closure.situations(self.degrees))
        self.status = failure(~self.rates.valid, Status.INVALID_MODEL)
        dense = any(pair is not None and min(pair.shape) > 1 for pair in self.rates.pair)
        # Only the AME's own equations are linear once their averages are given.
        self.banded = self.closure.keeps_everything(self.degrees) and not dense
        # The size of the largest array in one evaluation.
        self.footprint = self.compartments.count ** (2 if dense else 1)
        self._packed = packed and self.banded
        self.pattern = _pattern(self.cells, self.banded, dense, self._packed)
        if self._packed:
            lanes, situations = self.cells.lanes, (self.cells.k, self.cells.q)
            self.rates = tabulate(problem.model, *(lanes.arranged(a, a[0]) for a in situations))
            self.cells = self.compartments = self.cells.packed
        probes = jnp.stack([self.pure(0), self.pure(1), self.uniform()])
        flips = jax.lax.stop_gradient(jax.vmap(self._flips)(probes))
        # For each state, whether nothing happens once every node is in it.
        self.absorbing = flips[:2] == 0
        # The typical rate of flips, which sets the scale of time.
        self.pace = jnp.where(flips.max() > 0, jnp.maximum(2 * flips[2], flips.max()), 1.0)

    def _flips(self, x: Variables) -> Array:
        return jnp.abs(jnp.stack([process.flux for process in self.processes(x)])).sum()

    def processes(self, x: Variables, average: Average = ratio) -> list[processes.Process]:
        """Everything that can happen in the state x."""
        return self.closure.processes(
            self.problem.model, self.rates, self.network, self.compartments, x, average
        )

    def pack(self, x: Array) -> Variables:
        """The values of a `State`, in the layout of these dynamics."""
        return self.cells.lanes.pack(x) if self._packed else x

    def unpack(self, x: Variables) -> Array:
        """The inverse of `pack`. x may have leading axes."""
        return self.cells.lanes.unpack(x) if self._packed else x

    def project(self, phi: Array) -> Variables:
        """The closure's variables of a state, or a change of state, of the compartments."""
        return self.closure.project(phi, self.degrees)

    def drift(self, x: Variables, average: Average = ratio) -> Variables:
        """dx/dt."""
        return self.project(processes.drift(self.processes(x, average), average))

    def noise(self, x: Variables) -> Noise:
        """The covariance G that flips add in unit time."""
        return self.as_noise(functools.partial(processes.modes, self.processes(x)))

    def as_noise(self, modes: Any) -> Noise:
        """A covariance of the compartments, given by its modes, as one of the variables."""
        return Noise(modes, self.project, self.compartments.count, self.cells.count)

    def observe(self, x: Variables) -> Float[Array, " 2"]:
        """The density and the active links."""
        return jnp.stack([x[1].sum(), self.closure.active_links(self.unpack(x), self.degrees)])

    def seeded(self, shares: Float[Array, " 2"], cells: Cells | None = None) -> Variables:
        """Nodes placed independently, in state s with probability `shares[s]`."""
        odds = jnp.broadcast_to(shares[:, None], (2, len(self.totals)))
        return binomial(cells or self.cells, odds * self.totals, odds)

    def uniform(self) -> Variables:
        """A state that fills all cells of a degree alike."""
        share = self.pattern.spread(self.totals / (2 * self.cells.sizes))
        return jnp.stack([self.cells.real * share] * 2)

    def pure(self, state: Any) -> Variables:
        """Every node in `state`."""
        corner = self.cells.real & (self.cells.q == state * self.cells.n)
        return (jnp.arange(2)[:, None] == state) * corner * self.pattern.spread(self.totals)

    def anchor(self, x: Variables) -> tuple[Anchor, Variables]:
        """Directions that restore the class totals and the balance of links.

        They are in proportion to x, so that they do not disturb a rare state.
        """
        weights = jax.lax.stop_gradient(jnp.abs(x))
        weights /= self.pattern.spread(self.pattern.totals(weights))
        balance = self.cells.link_balance
        tilt = jnp.abs(x) * (balance - self.pattern.spread(self.pattern.totals(weights * balance)))
        tilt = jax.lax.stop_gradient(ratio(tilt, jnp.vdot(balance, tilt)))
        return Anchor(weights, self.pace), tilt

    def conserving(self, x: Variables, change: Variables) -> Variables:
        """A change of the state x, less the part of it that would alter what is conserved."""
        anchor, tilt = self.anchor(x)
        change -= anchor.direction * self.pattern.spread(self.pattern.totals(change))
        return change - tilt * jnp.vdot(self.cells.link_balance, change)

    def linearise(self, x: Variables) -> Linearised:
        """−∂drift/∂x at x, with its conserved directions made to decay."""
        anchor, tilt = self.anchor(x)
        balance = self.cells.link_balance

        def field(y: Array, average: Average) -> Array:
            change = self.drift(y, average)
            if balance.any():
                change -= self.pace * tilt * average(jnp.vdot(balance, y), 1.0)
            return change

        return Linearised(field, x, self.pattern, anchor, self.totals)

    def symmetriser(self, start: Variables) -> Callable[[Variables], Variables]:
        """What keeps a path symmetric between the two states, if its start and the dynamics are.

        Otherwise rounding would choose a side where the symmetric state is unstable.
        """
        mirrored, rounding = self.cells.mirrored, 1e3 * jnp.finfo(start.dtype).eps
        probe = self.uniform() * (1 + generic_vector(start.shape) / 2)
        drifts = jax.vmap(self.drift)(jnp.stack([probe, mirrored(probe)]))
        gaps = jnp.abs(mirrored(start) - start) + jnp.abs(mirrored(drifts[0]) - drifts[1]) / (
            self.pace * (1 + self.totals @ self.cells.degrees)
        )
        weight = jnp.where(gaps.sum() < rounding, 0.5, 0.0)
        return lambda x: x + jax.lax.stop_gradient(weight * (mirrored(x) - x))


def minority(x: Variables) -> Float[Array, ""]:
    """The share of the rarer state. Errors are measured against it, so a tiny seed is followed."""
    return jnp.abs(x).sum(1).min()


@functools.lru_cache(maxsize=16)
def _pattern(cells: Cells, banded: bool, dense: bool, packed: bool) -> Pattern:
    return Ladder(cells.lanes, packed) if banded else Blocks(cells.sizes, dense)
