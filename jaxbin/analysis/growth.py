"""The growth of a tiny seed among residents: in unit time, and from one generation to the next.

The closures are not differentiable where a state is empty, so no Jacobian gives these numbers.
Instead the seed is followed, and is thinned all the while to keep its size, until its shape stops
changing. That shape is the root of a smooth system, which gives the derivatives.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxbin.analysis.driver import Driver
from jaxbin.analysis.residents import Residents
from jaxbin.closures.offspring import of_seed, offspring
from jaxbin.closures.space import Variables
from jaxbin.closures.surface import Surface
from jaxbin.closures.system import System
from jaxbin.core.checks import by_precision, is_traced, numpy_for
from jaxbin.core.compilation import compiled, compiled_quickly, on_host, without_derivatives
from jaxbin.core.status import Status, failure
from jaxbin.models._move_graph import MoveGraph, States
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.control import Scalar, Step
from jaxbin.numerics.derivatives import Derivatives
from jaxbin.numerics.integration import Run, start_run
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.ode import ODE, Stepper
from jaxbin.numerics.patterns import Anchor


def _size() -> float:
    """The share of the nodes that the seed is kept at."""
    return by_precision(1e-30, 1e-10)


class Seed(ODE):
    """The entries of a state that touch an `absent` state. The seed is in the `invading` ones.

    The other absent states that it has `reached`, such as the recovered, are its trace. That can
    outlast the seed, and so is held at a size far above the seed's but still tiny.

    `by_generation`, only the offspring are thinned, and by the reproduction number.
    """

    system: System
    residents: Variables
    absent: Bool[Array, " states"]
    invading: Bool[Array, " states"]
    reached: Bool[Array, " states"]
    by_generation: bool = eqx.field(static=True, default=False)
    stepper: ClassVar[Stepper] = Stepper.EULER

    @property
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return self.system.work

    @property
    def _rare(self) -> Bool[Array, "*variables"]:
        return self.system.space.touching(self.absent) & self.system.space.mask

    @property
    def _fast(self) -> Array:
        """A rate above that at which any seed grows or decays."""
        largest_degree = self.system.space.largest_degree
        return self.system.traits.rate_scale * (len(self.absent) + largest_degree)

    @property
    def _slow(self) -> Array:
        """A rate of decay that only what never decays by itself will notice."""
        return by_precision(1e-9, 1e-4) * self.system.traits.rate_scale

    def first_run(self, skip: ArrayLike) -> Run:
        """A run from independent seeds."""
        system, scale = self.system, self.system.traits.rate_scale
        shares = system.shares(self.residents) + _size() * self.invading / self.invading.sum()
        if not self.by_generation:  # a trace shrinks in far fewer steps than it would take to grow
            shares += (
                _size() * scale / self._crowded * (self.reached & self.absent & ~self.invading)
            )
        y = jnp.where(self._rare, system.space.seeded(shares), 0.0)
        longest = 1e3 / self._slow if self.by_generation else by_precision(1e6, 1e2) / scale
        return start_run(self, y, 1 / self._fast, longest=longest, skip=skip)

    def number(self, y: Variables, average: Average = ratio) -> Array:
        """The growth rate or the reproduction number, once y is at rest."""
        if self.by_generation:
            return self._offspring(y, average)[1]
        size = average(self.system.shares(y) @ self.invading, _size())
        return self._fast * jnp.log(size)

    def _offspring(self, y: Variables, average: Average) -> tuple[Variables, Array]:
        born = offspring(self.system, self.residents, y, self.invading, average)
        born = jnp.where(self._rare, born, 0.0)
        return born, average(born.sum(), _size() * self.system.traits.rate_scale)

    def linearise(self, y: Variables) -> Linearised:
        system, rare, fast = self.system, self._rare, self._fast
        x = jax.lax.stop_gradient(self.residents + y)
        # Thinning the offspring unbalances the links, as it should.
        free = system.field if self.by_generation else system.balanced_field(x, fast)
        trace = ~system.space.touching(self.invading)

        def field(given: Variables, average: Average) -> Variables:
            y = jnp.where(rare, given, 0.0)
            change = of_seed(system, free, self.residents, y, average)
            if self.by_generation:
                born, number = self._offspring(y, average)
                change += ratio(born, number) - born - self._slow * y
            else:
                crowding = average(jnp.where(trace, y, 0.0).sum(), _size())
                change -= (self.number(y, average) + trace * self._crowded * crowding) * y
            return jnp.where(rare, change, -fast * given)

        anchor = Anchor(jnp.zeros_like(y), fast)
        return system.linearise(x)._replace(field=field, x=y, anchor=anchor, accuracy=1e-11)

    @property
    def _crowded(self) -> Array:
        return by_precision(1e-10, 1e-5) * self._fast

    def drift(self, t: Scalar, y: Variables) -> Variables:
        return self.linearise(y).field(y, ratio)

    def tidy(self, y: Variables) -> Variables:
        return jnp.where(self._rare, y if self.system.methods.signed else jnp.abs(y), 0.0)

    def _sizes(self, y: Variables) -> Array:
        """Those of the seed and of its trace."""
        near = self.system.space.touching(self.invading)
        return jnp.stack([jnp.where(among, jnp.abs(y), 0.0).sum() for among in (near, ~near)])

    def error(self, step: Step) -> Scalar:
        """A step need only be a true one of its method, which then leads to the fastest shape.

        One that is too long for a small part of the seed that will overtake turns that part
        negative, so each class is looked at by itself too.
        """
        space, least = self.system.space, by_precision(1e-6, 1e-3)
        changes, sizes = self._sizes(step.y1 - step.y0), self._sizes(step.y1) + _size()
        overall = self._sizes(step.estimate) / (changes / 2 + least * sizes)
        errors, before, after = (
            space.pattern.totals(jnp.abs(y) * self.invading[:, None])
            for y in (step.estimate, step.y0, step.y1)
        )
        by_class = ratio(errors, (before + after) / 4 + 100 * least * space.totals * sizes[0])
        return jnp.maximum(overall.max(), by_class.max()) ** 5  # the controller takes a fifth root

    def at_rest(self, y: Variables) -> Array:
        tolerances = jnp.array([by_precision(1e-13, 1e-6), by_precision(1e-9, 1e-4)])
        allowed = tolerances * self._fast * (self._sizes(y) + _size())
        return (self._sizes(self.drift(jnp.zeros(()), y)) <= allowed).all()


class Growth(NamedTuple):
    """The growth rate or the reproduction number, the seed's shape at share 1, and a status."""

    number: Array
    shape: Variables
    status: Array


def seed_among(system: System, graph: MoveGraph, residents: Residents, invading: States) -> Seed:
    """A seed of the invading states.

    A trace that no rate counts, and that no node returns from, cannot act on the seed. It joins the
    residents with a tiny share, and need not be followed.
    """
    system, (x, absent, _) = system.on(Surface()), residents
    reached = graph.reach(~absent | invading)
    trace = reached & absent & ~invading
    spent = trace & ~(graph.returns(invading, reached)[0] | (trace & ~graph.uncounted).any())
    if is_traced(spent) or spent.any():
        x = _with_some(system, x, spent, absent & ~spent)
    return Seed(system, x, absent & ~spent, invading, reached)


@compiled_quickly
def _with_some(system: System, x: Variables, added: States, absent: States) -> Variables:
    space = system.space
    mixed = space.seeded(system.shares(x) + by_precision(1e-16, 1e-6) * added)
    return jnp.where(
        space.touching(added) & ~space.touching(absent), jax.lax.stop_gradient(mixed), x
    )


def grow(seed: Seed, max_steps: int, skip: ArrayLike = False) -> Growth:
    """Follow the seed to its lasting shape."""
    fixed = without_derivatives(seed)
    driver = Driver("invasion", 30 * seed.work, np.int32(max_steps), Derivatives())
    run = driver.advance(_first_run(fixed, numpy_for(skip).asarray(skip)), fixed, None)
    return on_host(_read(seed, run.y, run.status))


@compiled_quickly
def _first_run(seed: Seed, skip: Array) -> Run:
    return seed.first_run(skip)


def _read(seed: Seed, y: Variables, status: Array) -> Growth:
    return (_read_with_derivatives if is_traced(seed) else _read_values)(seed, y, status)


def _growth(seed: Seed, y: Variables, status: Array) -> Growth:
    number, shape = seed.number(y), ratio(y, seed.system.shares(y) @ seed.invading)
    if seed.by_generation:  # a case that stays infectious and never runs out of contacts
        number = jnp.where(
            number * seed._slow > 1e-3 * seed.system.traits.rate_scale, jnp.inf, number
        )
    return Growth(number, jax.lax.stop_gradient(shape), failure(status != 0, Status.NOT_CONVERGED))


_read_values = compiled_quickly(_growth)


@compiled
def _read_with_derivatives(seed: Seed, y: Variables, status: Array) -> Growth:
    return _growth(seed, _as_root(seed, y), status)


@eqx.filter_custom_jvp
def _as_root(seed: Seed, y: Variables) -> Variables:
    return jnp.asarray(y)


@_as_root.def_jvp
def _differentiate_root(primals: PyTree, tangents: PyTree) -> tuple[Variables, Variables]:
    seed, y = primals[0], _as_root(*primals)
    push = eqx.filter_jvp(lambda seed: seed.drift(jnp.zeros(()), y), (seed,), (tangents[0],))[1]
    if push is None:
        return y, jnp.zeros_like(y)
    # Where the last cases simply recover, many shapes decay alike and B is singular. A small shift
    # picks one of them, and a second solve takes out its error.
    shift = 100 * seed._slow * (not seed.by_generation)
    operator = seed.linearise(y)
    plain = operator.factoriser(anchored=False)[0](jax.lax.stop_gradient(shift))
    solve = operator.differentiable(plain, shift).solve
    return y, solve(push + shift * solve(push))
