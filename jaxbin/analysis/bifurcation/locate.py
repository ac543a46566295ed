"""A critical point as the root of a regular system, and its normal form.

B is singular there, but B plus a rank-one term is not, and gives the null vectors v and w in O(M).
With u the change in density, the steady states nearby are the zeros of one function h(u, p). A fold
has h = h_u = 0. Branches cross where h_u = h_p = 0. An absorbing state is approached along the
active branch, with h = 0 and u pinned, because the drift is not differentiable at the state itself.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis.bifurcation.arclength import ABSORBING, CROSSING, FOLD, NOTHING, pinned_share
from jaxbin.analysis.bifurcation.family import Family, Local
from jaxbin.closures.space import Variables
from jaxbin.core.checks import by_precision, float_dtype, is_traced
from jaxbin.core.compilation import compiled, compiled_quickly, on_host, repeat, without_derivatives
from jaxbin.numerics.vectors import weighted

Root = tuple[Variables, Array]

# Near a critical point the dynamics reduce to du/dt = h(u, p). At each event two of these vanish:
# 0 is h, 1 is ∂h/∂u, 2 is ∂h/∂p, 3 is u less its pinned value, and 4 is the change of p.
_EQUATIONS = {NOTHING: (4, 3), FOLD: (0, 1), CROSSING: (2, 1), ABSORBING: (0, 3)}


class Target(NamedTuple):
    """What to solve for: an event or, with NOTHING, just the state with u pinned at this p.

    u is pinned to `share`. It is the density; or, if `rare` and the observed state is the
    commonest, the share of the others.
    """

    event: Any
    rare: Any
    share: Any


def target_of(event: int, share: float | None = None, rare: bool = False) -> Target:
    """The target for an event."""
    pinned = np.asarray(pinned_share() if share is None else share, float_dtype())
    return Target(np.int32(event), np.bool_(rare or event == ABSORBING), pinned)


class Expansion(NamedTuple):
    """The normal form at a point, and where Newton's method goes `next`.

    `powers[i]` is the coefficient of u^(i + 2). `curvature` is the Hessian of h, in the directions
    (`eigenvector`, 0) and (`dx_dp`, 1). `unit` is a large change of p.
    """

    next: Root
    converged: Array
    critical: Array
    value: Array
    x: Variables
    density: Array
    h: Array
    linear: Array
    powers: Float[Array, " orders"]
    noise: Array
    eigenvector: Variables
    dx_dp: Variables
    curvature: Float[Array, "2 2"]
    rate_scale: Array
    unit: Array


class _Frame:
    """The directions that the reduction needs at x."""

    def __init__(self, local: Local, x: Variables, target: Target, differentiable: bool) -> None:
        self.local, self.x, self.event, system = local, x, target.event, local.system
        shares, pull = jax.vjp(system.shares, x)
        inverted = target.rare & (shares.argmax() == system.observed)
        counted = (jnp.arange(len(shares)) == system.observed) != inverted
        self.row = system.space.mask * pull(counted.astype(x.dtype))[0]
        self.operator = system.linearise(x)
        # The rank-one term must conserve what the dynamics do, or it would lead off their surface.
        column = jax.lax.stop_gradient(system.space.conserving(x, jnp.abs(x) * self.row))
        column /= jnp.vdot(self.row, column)
        regular = self.operator.plus(system.traits.rate_scale * column, self.row)
        self.solver = regular.solver(0.0, differentiable)
        v, dx_dp = jax.vmap(self.solver.solve)(jnp.stack([column, local.slope(x)]))
        self.v = v / jnp.vdot(self.row, v)
        self.dx_dp = self._at_fixed_u(dx_dp)
        w = self.solver.solve_transposed(self.row)
        self.w = w / jnp.vdot(w, self.v)

    def _at_fixed_u(self, y: Array) -> Array:
        return y - self.v * jnp.vdot(self.row, y)

    def fast_response(self, r: Array) -> Array:
        """h with B h = r − v (w·r) and w·h = 0."""
        h = self.solver.solve(r - self.v * jnp.vdot(self.w, r))
        return h - self.v * jnp.vdot(self.w, h)

    def conditions(self, local: Local, x: Array, change: Array) -> Float[Array, " 3"]:
        """h, h_u and h_p. Holding the directions fixed leaves their first derivatives exact."""
        value, (by_x, by_p) = jax.value_and_grad(
            lambda x, change: jnp.vdot(self.w, local.at(change).drift(x)), (0, 1)
        )(x, change)
        return jnp.stack([value, jnp.vdot(by_x, self.v), jnp.vdot(by_x, self.dx_dp) + by_p])

    def correction(self, residual: Array, conditions: Array, excess: Array) -> tuple[Root, Array]:
        """The change that cancels these errors to first order; and the Hessian of h."""
        back, zero = self._at_fixed_u(self.solver.solve(residual)), jnp.zeros(())
        along = jax.linearize(lambda *point: self.conditions(self.local, *point), self.x, zero)[1]
        slopes = jax.vmap(along, out_axes=1)(jnp.stack([self.v, self.dx_dp]), jnp.arange(2.0))
        chosen = jnp.array([_EQUATIONS[event] for event in range(4)])[self.event]
        errors = jnp.hstack([conditions + along(back, zero), excess, zero])[chosen]
        (a, b), (c, d) = jnp.vstack([slopes, jnp.eye(2)])[chosen]
        du, dp = jnp.array([[-d, b], [c, -a]]) / (a * d - b * c) @ errors
        return (back + du * self.v + dp * self.dx_dp, dp), slopes[1:]


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda u: jax.jvp(function, (u,), (jnp.ones_like(u),))[1]


def _powers(frame: _Frame, order: int) -> Array:
    """The coefficients of u², …, u^order on the centre manifold. The first nonzero one counts."""
    manifold, found = [frame.x, frame.v], []
    for n in range(2, order + 1):

        def on_manifold(u: Array, terms: tuple[Array, ...] = tuple(manifold)) -> Array:
            x = weighted([u**j for j in range(len(terms))], jnp.stack(terms))
            return frame.local.system.drift(x)

        function: Callable[[Array], Array] = on_manifold
        for _ in range(n):
            function = _derivative(function)
        term = function(jnp.zeros(())) / math.factorial(n)
        found.append(jnp.vdot(frame.w, term))
        if n < order:
            manifold.append(frame.fast_response(term))
    return jnp.stack(found)


@compiled_quickly
def _expand(
    local: Local, x: Variables, target: Target, *, order: int, differentiable: bool
) -> Expansion:
    frame, system = _Frame(local, x, target, differentiable), local.system
    share, unit = jnp.vdot(frame.row, x), local.unit(x) + 1e-3 * jnp.abs(local.p)
    h, h_u, h_p = conditions = frame.conditions(local, x, jnp.zeros(()))
    (dx, dp), curvature = frame.correction(
        frame.operator.residual(x), conditions, share - target.share
    )
    size = jnp.vdot(frame.row, jnp.abs(dx)) / jnp.abs(share) + jnp.abs(dp) / unit
    noise, powers = system.noise(x).variance(frame.w), _powers(frame, order)
    crossing = curvature[0, 1] - jnp.vdot(frame.w, frame.dx_dp) * curvature[0, 0]
    absorbing, scale = target.event == ABSORBING, system.traits.rate_scale
    critical_x = jnp.where(absorbing, system.space.pure(system.shares(x).argmax()), x)
    return Expansion(
        next=(x + dx, local.p + dp),
        converged=size < by_precision(1e-9, 1e-3),
        # Where branches only come close, h has a saddle but no zero.
        critical=(jnp.abs(h) < by_precision(1e-10, 1e-4) * scale)
        & ((target.event != FOLD) | (jnp.abs(h_p) * unit > by_precision(1e-11, 1e-4) * scale)),
        value=local.p + absorbing * share * h_u / jnp.where(absorbing, h_p, 1.0),
        x=critical_x,
        density=jnp.where(absorbing, jnp.round(system.density(x)), system.density(x)),
        h=h,
        linear=jnp.select([absorbing, target.event == FOLD], [h_p / share, h_p], crossing),
        powers=jnp.where(absorbing, h_u / share, powers),
        noise=jnp.where(absorbing, noise / share, noise),
        eigenvector=frame.v,
        dx_dp=frame.dx_dp,
        curvature=curvature,
        rate_scale=scale,
        unit=unit,
    )


def expand(family: Family, root: Root, target: Target, order: int = 3) -> Expansion:
    """The normal form up to `order`, as if the point were critical."""
    return on_host(
        _expand(family.near(root[1]), root[0], target, order=order, differentiable=False)
    )


def converge(family: Family, guess: Root, target: Target, rounds: int = 20) -> tuple[Root, Any]:
    """Newton's method from `guess`, and whether it converged. It carries no derivatives."""
    family, guess = without_derivatives((family, guess))
    order = 2 if is_traced((family, guess)) else 3  # direct calls share one program

    def improve(carry: Any) -> Any:
        found = expand(family, carry[1], target, order)
        return carry[0] + 1, found.next, found.converged

    def going(carry: Any) -> Any:
        return ~carry[2] & (carry[0] < rounds) & (abs(carry[1][1]) < np.inf)

    return repeat(going, improve, (np.int32(0), guess, np.False_), family)[1:]


def expand_at_root(family: Family, root: Root, target: Target, order: int) -> Expansion:
    """The normal form at a critical point, with the derivatives of that point."""
    if is_traced(family):
        return _expand_with_derivatives(family, root, target, order=order)
    return expand(family, root, target, max(order, 3))


@compiled
def _expand_with_derivatives(
    family: Family, root: Root, target: Target, *, order: int
) -> Expansion:
    x, p = _as_root(family, root, target)
    return _expand(family.near(p), x, target, order=order, differentiable=True)


@eqx.filter_custom_jvp
def _as_root(family: Family, root: Root, target: Target) -> Root:
    return root


@_as_root.def_jvp
def _differentiate_root(primals: Any, tangents: Any) -> tuple[Root, Root]:
    family, _, target = primals
    x, p = root = _as_root(*primals)
    frame, zero = _Frame(family.near(p), x, target, True), jnp.zeros(())

    def errors(family: Family) -> tuple[Array, Array]:
        local = family.near(p)
        return local.system.linearise(x).residual(x), frame.conditions(local, x, zero)

    values, changes = eqx.filter_jvp(errors, (family,), (tangents[0],))
    # Equinox gives None as the tangent of an output that does not depend on the input. That happens
    # to the conditions when only P_k varies.
    residual, conditions = (
        jnp.zeros_like(value) if change is None else change
        for value, change in zip(values, changes, strict=True)
    )
    return root, frame.correction(residual, conditions, zero)[0]
