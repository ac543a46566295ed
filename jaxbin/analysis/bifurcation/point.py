"""What `critical_point` returns."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbin.analysis import scaling
from jaxbin.analysis.bifurcation.classify import LocatedPoint, range_of_validity
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import Expansion
from jaxbin.analysis.scaling.law import Reading
from jaxbin.closures.problem import Problem, on_device
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.compilation import without_derivatives
from jaxbin.core.notices import warn
from jaxbin.core.result import ADDED, Result
from jaxbin.core.types import Numbers
from jaxbin.models._scheme import Scheme


class CriticalPoint(Result):
    """What `critical_point` returns: a transition, and the dynamics near it.

    `order`, `linear`, `nonlinear` and `noise_strength` are the terms of the normal form, which the
    manual's page "Scaling laws" explains. A Hopf point has none, and nor has a threshold like that
    of SIR, at which no branch of steady states begins. There they are None, and so are `exponents`
    and `eigenvector`. So are the terms that depend on the density, if it does not move at the
    point.

    Attributes:
        kind: "saddle-node", "transcritical", "pitchfork", "absorbing" or "hopf".
        parameter: The name of the parameter that was varied.
        value: Its value at the transition.
        density: The share of nodes in state 1, or what is observed, at the transition.
        state: The whole `State` there.
        status: 0, or the `Status` of a failure if you passed `throw=False`.
        closure: The name of the closure.
        order: The power of the density in the leading nonlinear term.
        linear: The coefficient of the term that is linear in the distance from `value`.
        nonlinear: The coefficient of the leading nonlinear term.
        noise_strength: N times the variance that the noise adds in unit time.
        exponents: The critical exponents "beta", "gamma", "nu", "window" and "upsilon".
        eigenvector: The direction in which the state changes slowly, scaled to change the density
            by 1.
        frequency: At a Hopf point, the angular frequency of the oscillation. Otherwise None.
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
    frequency: Float[Array, ""] | None = eqx.field(default=None, metadata=ADDED)
    _side: Float[Array, ""] | None = eqx.field(repr=False, default=None, metadata=ADDED)
    _no_law: str = eqx.field(static=True, repr=False, default="", metadata=ADDED)

    @property
    def shares(self) -> dict[int | str, Float[Array, ""]]:
        """The share of each state at the transition, by its name, or by 0 and 1."""
        return self.state.shares

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | ({"shares": self.shares} if self.state._scheme.is_named else {})

    def _reading(self) -> Reading:
        """How its density is to be read, if it has a scaling law."""
        if self._no_law:
            raise ValueError(f"This point has no scaling law here. {self._no_law}")
        scheme = self.state._scheme
        return Reading(scheme.density_range, scheme.spin, self._side)

    def distribution(
        self,
        value: Numbers,
        size: Numbers,
        ts: Numbers | None = None,
        *,
        initial: ArrayLike | None = None,
    ) -> scaling.Distribution:
        """The probability distribution of the density near this point, on a finite network.

        It warns if the distribution is too wide for the normal form to hold.

        Args:
            value: The value of the parameter. Without `ts` it may be an array.
            size: The number of nodes. Without `ts` it may be an array, and broadcasts with `value`.
            ts: The times at which to report. Leave it out for the stationary distribution, which at
                an absorbing point is that of the runs that have not died out.
            initial: With `ts`, the density at time 0. By default it is the critical density, or one
                node away from an absorbing state.

        Returns:
            A `Distribution`, with the quantities that `measure` would find.

        Example:
            At the critical temperature the Binder cumulant is the same for every size:

            >>> import jaxbin as jb
            >>> ising, net = jb.models.Glauber(temperature=2.0), jb.Degrees.regular(4)
            >>> point = jb.critical_point(ising, net, "temperature", bracket=(1, 10))
            >>> print(point.distribution(point.value, [1000, 16_000]).binder.round(3))
            [0.271 0.271]
        """
        law = scaling.distribution(self, value, size, ts, initial=initial, reading=self._reading())
        known = without_derivatives(
            (law.density, law.susceptibility, self.density, self._reach, size)
        )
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
    """The result for a located point. Only here is its normal form scaled to the user's density."""
    scheme, weights = problem.scheme, problem.scheme.weights
    xp, seen = checks.numpy_for(found), found.moved @ weights
    moves = abs(seen) > checks.by_precision(1e-4, 1e-2) * np.abs(weights).max()
    known = without_derivatives(moves)
    point = _point(problem, parameter, kind, found.value, found.x, found.shares @ weights, **rest)
    point = dataclasses.replace(point, order=order, exponents=scaling.exponents(kind, order))
    if not checks.is_traced(known) and not known:
        moved = np.asarray(without_derivatives(found.moved))
        advice = _what_to_observe(scheme.plain, scheme.over_stages(moved))
        warn(f"The density does not move at this {kind} point, so it has no normal form. {advice}")
        linear = None if kind == "saddle-node" else found.linear
        return dataclasses.replace(point, linear=linear, _no_law=advice, _reach=None)
    absorbing = kind == "absorbing"
    scale = xp.where(moves, abs(seen) if absorbing else seen, 1.0)
    shown = xp.where(moves, 1.0, np.nan)
    return dataclasses.replace(
        point,
        linear=found.linear * scale * shown if kind == "saddle-node" else found.linear,
        nonlinear=found.powers[order - 2] / scale ** (order - 1) + 0 * shown,
        noise_strength=found.noise * scale ** (1 if absorbing else 2) + 0 * shown,
        eigenvector=problem.state(found.eigenvector / scale, is_change=True),
        _side=xp.sign(seen) if absorbing else None,
        _reach=point._reach and point._reach * abs(without_derivatives(scale)),
    )


def _what_to_observe(scheme: Scheme, moved: np.ndarray) -> str:
    if np.abs(moved).max() < 0.1:  # if any share does, one moves by 1
        return "No share of the whole network does: the order differs from group to group."
    signs = {s: int(np.sign(x)) for s, x in zip(scheme.states, moved, strict=True) if abs(x) > 0.1}
    rising = {state: sign for state, sign in signs.items() if sign > 0}
    shown = signs if len(signs) == 2 and scheme.states[0] not in signs else next(iter(rising))
    return f"observed={shown!r} would show it."


def from_found(
    problem: Problem, family: Family, parameter: str, found: LocatedPoint
) -> CriticalPoint:
    """The result for a point that a search on the host has met."""
    if found.expansion is None or found.order is None:
        return on_device(without_normal_form(problem, parameter, found, found.value, found.root[0]))
    return on_device(
        from_expansion(
            problem, parameter, found.expansion, found.kind, found.order, **extras(family, found)
        )
    )


def extras(family: Family, found: LocatedPoint) -> dict[str, Any]:
    """What only a search on the host finds out about a normal form."""
    if found.target.shift:
        return {"_no_law": "Several directions are slow, as where more than two states are alike."}
    return {"_reach": np.asarray(range_of_validity(family, found))}


def without_normal_form(
    problem: Problem, parameter: str, found: LocatedPoint, value: ArrayLike, x: Array
) -> CriticalPoint:
    """The result for a Hopf point, or for a threshold that no branch of steady states leaves."""
    state, dtype = problem.state(x), checks.float_dtype()
    value = checks.numpy_for(value).asarray(value, dtype)
    point = _point(problem, parameter, found.kind, value, x, state.density)
    if found.frequency is None:
        reason = "No branch of steady states begins at it, as at the threshold of SIR."
        return dataclasses.replace(point, _no_law=reason)
    reason = "At a Hopf point a complex pair crosses, so there are two slow variables."
    return dataclasses.replace(point, frequency=np.asarray(found.frequency, dtype), _no_law=reason)  # type: ignore[arg-type]


def not_found(problem: Problem, family: Family, parameter: str, status: int) -> CriticalPoint:
    """The result of a search that failed."""
    nothing: Any = np.asarray(np.nan, checks.float_dtype())
    x: Any = np.full(jax.eval_shape(family.middle.space.mixed).shape, nothing)
    unknown = dict.fromkeys(("linear", "nonlinear", "noise_strength"), nothing)
    rest = {"status": np.int32(status), "_no_law": "No critical point was found; see status."}
    return on_device(_point(problem, parameter, "none", nothing, x, nothing, **unknown, **rest))


def _point(
    problem: Problem, parameter: str, kind: str, value: Array, x: Array, density: Array, **rest: Any
) -> CriticalPoint:
    fields = (kind, parameter, value, density, problem.state(x), rest.pop("status", np.int32(0)))
    return CriticalPoint(*fields, problem.closure.name, **rest)
