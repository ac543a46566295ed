"""What `critical_point` returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbin.analysis import scaling
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import Expansion
from jaxbin.closures.state import State
from jaxbin.core.result import Result, blank_failed


class CriticalPoint(Result):
    """A transition at `parameter` = `value`, and the equation of its slow variable.

    With u the change in density, δ the change in the parameter and N the size:

        du/dt = linear·δ·u + nonlinear·u^order + √(noise_strength/N)·ξ

    At a "saddle-node" the first term is linear·δ. At an "absorbing" point u is the share of the
    rare state, and the noise is √(noise_strength·u/N). A "hopf" point has no such equation, and
    none of its coefficients. `eigenvector` is the critical direction, scaled to a unit change in u.
    """

    kind: str = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    value: Float[Array, ""]
    density: Float[Array, ""]
    state: State = eqx.field(repr=False)
    status: Int[Array, ""]
    closure: str = eqx.field(static=True, repr=False)
    order: int | None = eqx.field(static=True, default=None)
    linear: Float[Array, ""] | None = None
    nonlinear: Float[Array, ""] | None = None
    noise_strength: Float[Array, ""] | None = None
    exponents: dict[str, float] | None = None
    eigenvector: State | None = eqx.field(repr=False, default=None)

    def distribution(
        self, value: Any, size: Any, ts: Any = None, *, initial: Any = None
    ) -> scaling.Distribution:
        """The law of the density on `size` nodes, with the parameter at `value` near this point.

        Without `ts` it is stationary, or quasi-stationary at an absorbing point, and `value` and
        `size` may be arrays. With `ts` it evolves from the density `initial`.
        """
        if self.order is None:
            raise ValueError(
                "A Hopf point has no scaling law here: a complex pair crosses, so there are two "
                "slow variables."
                if self.kind == "hopf"
                else "No critical point was found; see status."
            )
        return scaling.distribution(self, value, size, ts, initial=initial)


def from_expansion(
    family: Family, found: Expansion, kind: str, order: int, status: Any = 0
) -> CriticalPoint:
    """The result for a located point."""
    problem = family.problem
    return blank_failed(
        CriticalPoint(
            kind=kind,
            parameter=family.parameter,
            value=found.value,
            density=found.x[1].sum(),
            state=problem.state(found.x),
            status=jnp.int32(status),
            closure=problem.closure.name,
            order=order,
            linear=found.linear,
            nonlinear=found.powers[order - 2],
            noise_strength=found.noise,
            exponents=scaling.exponents(kind, order),
            eigenvector=problem.state(found.eigenvector, is_change=True),
        )
    )


def without_normal_form(
    family: Family, kind: str, value: Any, x: Any, status: int
) -> CriticalPoint:
    """The result for a Hopf point, or for a failed search."""
    problem, x = family.problem, jnp.asarray(x)
    point = CriticalPoint(
        kind=kind,
        parameter=family.parameter,
        value=jnp.asarray(value, float),
        density=x[1].sum(),
        state=problem.state(x),
        status=jnp.int32(status),
        closure=problem.closure.name,
    )
    if status:
        nothing = point.value
        names = ("linear", "nonlinear", "noise_strength")
        point = eqx.tree_at(
            lambda p: [getattr(p, name) for name in names],
            point,
            [nothing] * 3,
            is_leaf=lambda leaf: leaf is None,
        )
    return blank_failed(point)
