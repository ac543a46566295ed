"""What `critical_point` returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbin.analysis import scaling
from jaxbin.analysis.bifurcation.classify import Found, reach
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import Expansion
from jaxbin.closures.problem import Problem, on_device
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.compilation import frozen
from jaxbin.core.notices import warn
from jaxbin.core.result import Result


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
    _reach: Float[Array, ""] | None = eqx.field(repr=False, default=None)

    def distribution(
        self, value: Any, size: Any, ts: Any = None, *, initial: Any = None
    ) -> scaling.Distribution:
        """The law of the density on `size` nodes, with the parameter at `value` near this point.

        Without `ts` it is stationary, or quasi-stationary at an absorbing point, and `value` and
        `size` may be arrays. With `ts` it evolves from the density `initial`. It warns where
        the law spreads so far that the next order of the normal form matters.
        """
        if self.order is None:
            raise ValueError(
                "A Hopf point has no scaling law here: a complex pair crosses, so there are two "
                "slow variables."
                if self.kind == "hopf"
                else "No critical point was found; see status."
            )
        law = scaling.distribution(self, value, size, ts, initial=initial)
        known = frozen((law.density, law.susceptibility, self.density, self._reach, size))
        if self._reach is not None and not checks.is_traced(known):
            mean, susceptibility, centre, limit, sizes = map(np.asarray, known)
            spread = np.sqrt((mean - centre) ** 2 + susceptibility / sizes).max()
            if spread > limit:
                warn(
                    f"The next order of the normal form matters at this size and value: the law is "
                    f"{spread:.2g} from the critical density, and the term of order {self.order} "
                    f"describes the drift only within {limit:.2g}. It may be far off. Use a larger "
                    "size or a value nearer the point, or langevin or measure."
                )
        return law


def from_expansion(
    problem: Problem, parameter: str, found: Expansion, kind: str, order: int, **rest: Any
) -> CriticalPoint:
    """The result for a located point."""
    return CriticalPoint(
        kind=kind,
        parameter=parameter,
        value=found.value,
        density=found.density,
        state=problem.state(found.x),
        closure=problem.closure.name,
        order=order,
        linear=found.linear,
        nonlinear=found.powers[order - 2],
        noise_strength=found.noise,
        exponents=scaling.exponents(kind, order),
        eigenvector=problem.state(found.eigenvector, is_change=True),
        **rest,
    )


def from_found(problem: Problem, family: Family, parameter: str, found: Found) -> CriticalPoint:
    """The result for a point that a survey has met."""
    if found.expansion is None or found.order is None:
        return without_normal_form(problem, parameter, found, 0)
    rest = {"status": np.int32(0), "_reach": np.asarray(reach(family, found))}
    return on_device(
        from_expansion(problem, parameter, found.expansion, found.kind, found.order, **rest)
    )


def without_normal_form(
    problem: Problem, parameter: str, found: Found, status: int
) -> CriticalPoint:
    """The result for a Hopf point, or for a failed search."""
    value, density = np.array([found.value, found.density])
    unknown = dict.fromkeys(("linear", "nonlinear", "noise_strength"), value if status else None)
    fields = (found.kind, parameter, value, density, problem.state(found.root[0]), np.int32(status))
    return on_device(CriticalPoint(*fields, problem.closure.name, **unknown))  # type: ignore
