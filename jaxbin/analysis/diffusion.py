"""The Langevin equation of a batch of runs, as terms for diffrax."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxbin.analysis.start import Start, held_state
from jaxbin.closures.periods import Periods
from jaxbin.closures.space import Variables
from jaxbin.closures.system import System
from jaxbin.numerics.control import Scalar
from jaxbin.numerics.derivatives import Mode
from jaxbin.numerics.sde import BrownianSteps, FixedSteps


class Diffusion(FixedSteps):
    """dx = Φ dt + √(G/size) dW, in Itô's sense, for a run with each of the `keys`."""

    system: System
    periods: Periods | None
    start: Start
    size: Array
    dt: Array
    keys: PRNGKeyArray
    keeps_states: bool = eqx.field(static=True)

    @property
    def work(self) -> int:
        """Enough to be optimised at any size. That changes rounding, and a seed fixes a run."""
        return max(len(self.keys) * self.system.work, 1000)

    def terms(self) -> diffrax.MultiTerm:
        count = _normal_count(self.system, self.start.x)
        drift = diffrax.ODETerm(_drift)  # type: ignore[arg-type]
        return diffrax.MultiTerm(drift, _Kicks(BrownianSteps(self.keys, count)))

    def solver(self, mode: Mode) -> diffrax.Euler:
        return diffrax.Euler()

    def observe(self, t: Scalar, xs: Array) -> PyTree:
        system = self.system

        def of_run(x: Variables) -> tuple[Array | None, ...]:
            mass = system.shares(jnp.abs(x)).sum()
            return system.observe(x), system.shares(x), mass, x if self.keeps_states else None

        xs = jax.vmap(lambda x: held_state(system, self.start, x))(xs)
        return jax.vmap(of_run)(xs), system.by_group(xs.mean(0))

    def changes(
        self, change: Callable[..., Variables], step: Scalar, xs: Array, *rest: Array
    ) -> Array:
        """`change(system, x, *rest)` for each run, under the rates of this step."""
        # Once clipping has emptied one end of the mixed links, the processes lose their balance.
        balanced = self.system.space.balancer(self.system.space.mixed())

        def under(rates: PyTree) -> Array:
            system = self.system.with_rates(rates)
            # Only the fluxes see the clipped state: clipping x itself would break the totals.
            present = jnp.where(xs < 0, 0.0, xs)
            return jax.vmap(lambda *run: balanced(change(system, *run)))(present, *rest)

        if (periods := self.periods) is None:
            return under(self.system.rates)
        ahead = periods.switches / self.dt - step  # each switch, from the beginning of this step
        within, past = (ahead >= 0) & (ahead < 1), ahead < 0
        weights = jnp.diff(jnp.where(within, ahead, 1.0 - past), prepend=0.0, append=1.0)
        return jax.lax.cond(
            within.any(),
            lambda: under(periods.mixed(weights)),
            lambda: under(periods.during(past.sum())),
        )


def _normal_count(system: System, x: Variables) -> int:
    return len(jax.eval_shape(_room_for_normals, system, x))


@jax.jit  # so that it is traced once
def _room_for_normals(system: System, x: Variables) -> Array:
    return jnp.zeros(system.noise(x).normal_count)


@eqx.filter_jit  # diffrax traces a step three times
def _drift(step: Scalar, xs: Array, equations: Diffusion) -> Array:
    return equations.dt * equations.changes(System.drift, step, xs)


class _Kicks(diffrax.AbstractTerm):
    """The noise. Its matrix is never formed, so it can only be applied to the Brownian motion."""

    motion: BrownianSteps

    def contr(self, t0: Scalar, t1: Scalar, **options: object) -> Array:  # type: ignore[override]
        return self.motion.evaluate(t0, t1)

    def vf(self, t: Scalar, y: Array, args: Diffusion) -> Callable[[Array], Array]:  # type: ignore[override]
        return jax.tree_util.Partial(_kicks, t, y, args)

    def prod(self, vf: Callable[[Array], Array], control: Array) -> Array:
        return vf(control)


@eqx.filter_jit
def _kicks(step: Scalar, xs: Array, equations: Diffusion, normals: Array) -> Array:
    kicks = equations.changes(lambda system, x, z: system.noise(x).sample(z), step, xs, normals)
    return jnp.sqrt(equations.dt / equations.size) * kicks
