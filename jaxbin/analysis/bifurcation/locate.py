"""A critical point as the root of a regular system, and its normal form.

B is singular there, but B plus a rank-one term is not, and gives the null vectors v and w in O(M).
With u the change in a share that moves, the steady states nearby are the zeros of one function h(u,
p). A fold has h = h_u = 0. Branches cross where h_u = h_p = 0. An absorbing state is approached
along the active branch, with h = 0 and u pinned, because the drift is not differentiable at the
state itself.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbin.analysis.bifurcation.arclength import ABSORBING, CROSSING, FOLD, NOTHING, pinned_share
from jaxbin.analysis.bifurcation.family import Family, Local
from jaxbin.closures.space import Shares, Variables
from jaxbin.closures.system import System
from jaxbin.core.checks import by_precision, float_dtype, is_traced
from jaxbin.core.compilation import compiled, compiled_quickly, on_host, repeat, without_derivatives
from jaxbin.models._move_graph import States
from jaxbin.numerics.spectrum import power_iteration
from jaxbin.numerics.vectors import weighted

Root = tuple[Variables, Array]

# Near a critical point the dynamics reduce to du/dt = h(u, p). At each event two of these vanish:
# 0 is h, 1 is ∂h/∂u, 2 is ∂h/∂p, 3 is u less its pinned value, and 4 is the change of p.
_EQUATIONS = {NOTHING: (4, 3), FOLD: (0, 1), CROSSING: (2, 1), ABSORBING: (0, 3)}


class Target(NamedTuple):
    """What to solve for: an event or, with NOTHING, just the state with u pinned at this p.

    u is the sum of the shares with these `weights`; or, where no share moves, that of the variables
    with the weights `detail`. It is pinned to `share`. Where several eigenvalues vanish together,
    B stays singular, and gets a `shift` in units of the system's rate.
    """

    event: np.int32 | Array
    weights: Float[Array | np.ndarray, " states"]
    detail: Variables | None
    share: Array | np.ndarray
    shift: Array | np.ndarray

    def at(self, share: ArrayLike, event: int | None = None) -> "Target":
        """The target with u pinned to another share, and perhaps for another event."""
        chosen = self.event if event is None else np.int32(event)
        return self._replace(event=chosen, share=np.asarray(share, float_dtype()))


def pinning(family: Family, states: States, event: int = ABSORBING) -> Target:
    """The target that measures by the share of these states."""
    system, dtype = family.middle, float_dtype()
    shape = jax.eval_shape(lambda space: space.mask, system.space).shape
    detail = None if system.methods.density_leads else np.zeros(shape, dtype)
    share, shift = np.array([pinned_share(), 0], dtype)
    return Target(np.int32(event), states.astype(dtype), detail, share, shift)  # type: ignore[arg-type]


def target_near(family: Family, guess: Root, event: int) -> Target:
    """The target for a fold or a crossing, which measures by what moves most slowly there."""
    seed = np.arange(len(family.structure.parts)) == family.structure.seed
    if family.middle.methods.density_leads:
        return pinning(family, seed, event)
    weights, detail, shift = on_host(_slow_direction(family.near(guess[1]).system, guess[0], seed))
    return Target(np.int32(event), weights, detail, np.asarray(pinned_share(), shift.dtype), shift)


@compiled_quickly
def _slow_direction(system: System, x: Variables, seed: States) -> tuple[Array, Variables, Array]:
    small = by_precision(1e-7, 1e-4) * system.traits.rate_scale
    solver = system.linearise(x)._replace(accuracy=1e-9).solver(small, differentiable=False)
    generic = system.space.generic_vector()
    v, other = jax.vmap(
        lambda probe: power_iteration(lambda v: system.confined(solver.solve(v)), probe, 12)[1]
    )(jnp.stack([generic, jnp.sin(7 * generic + 1)]) * jnp.abs(x))
    moved, nodes = jnp.abs(system.shares(v)), jax.grad(lambda x: system.shares(x).sum())(x)
    is_seen = moved.sum() > by_precision(1e-4, 1e-2) * jnp.vdot(nodes, jnp.abs(v))
    leading = jnp.arange(len(moved)) == (moved * (1 + seed)).argmax()
    # Two starts tend to one direction, unless several are as slow.
    several = jnp.abs(jnp.vdot(v, other)) < 1 - by_precision(1e-6, 1e-3)
    shift = several * by_precision(1e-5, 1e-2)
    return 1.0 * (leading & is_seen), ~is_seen * nodes * jnp.sign(v) / 2, shift.astype(x.dtype)


class Expansion(NamedTuple):
    """The normal form at a point, and where Newton's method goes `next`.

    `powers[i]` is the coefficient of u^(i + 2). `curvature` is the Hessian of h, in the directions
    (`eigenvector`, 0) and (`dx_dp`, 1). `unit` is a large change of p.

    u changes by `row` times a change of x, and the `eigenvector` changes the shares by `moved`. The
    sum that u is the change of has the value `level`, and the `room` to go both ways.
    """

    next: Root
    converged: Array
    critical: Array
    value: Array
    x: Variables
    shares: Shares
    row: Variables
    level: Array
    room: Array
    moved: Shares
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
        self.row = jax.vjp(system.shares, x)[1](target.weights)[0]
        self.row = system.space.mask * (
            self.row if target.detail is None else self.row + target.detail
        )
        self.operator = system.linearise(x)
        # The rank-one term must conserve what the dynamics do, or it would lead off their surface.
        column = jax.lax.stop_gradient(system.space.conserving(x, jnp.abs(x) * self.row))
        column /= jnp.vdot(self.row, column)
        regular = self.operator.plus(system.traits.rate_scale * column, self.row)
        solver = regular.solver(target.shift * system.traits.rate_scale, differentiable)
        self.solver = solver._replace(solve=lambda r: system.confined(solver.solve(r)))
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
    extent = jnp.vdot(jnp.abs(frame.row), jnp.abs(x))
    size = jnp.vdot(jnp.abs(frame.row), jnp.abs(dx)) / extent + jnp.abs(dp) / unit
    noise, powers = system.noise(x).variance(frame.w), _powers(frame, order)
    crossing = curvature[0, 1] - jnp.vdot(frame.w, frame.dx_dp) * curvature[0, 0]
    absorbing, scale = target.event == ABSORBING, system.traits.rate_scale
    onward = absorbing * share * h_u / jnp.where(absorbing, h_p, 1.0)
    residents = _emptied(system, x, x - share * frame.v + onward * frame.dx_dp)
    critical_x = jnp.where(absorbing, residents, x)
    return Expansion(
        next=(x + dx, local.p + dp),
        converged=size < by_precision(1e-9, 1e-3),
        # Where branches only come close, h has a saddle but no zero.
        critical=(jnp.abs(h) < by_precision(1e-10, 1e-4) * scale)
        & ((target.event != FOLD) | (jnp.abs(h_p) * unit > by_precision(1e-11, 1e-4) * scale)),
        value=local.p + onward,
        x=critical_x,
        shares=system.shares(critical_x),
        row=frame.row,
        level=share,
        room=jnp.minimum(extent, 1 - extent),
        moved=system.shares(frame.v),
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


def _emptied(system: System, x: Variables, residents: Variables) -> Variables:
    """The limit of x as the invaders go, with no trace of the states that go with them."""
    gone = system.shares(residents) <= by_precision(1e-3, 0.2) * system.shares(x)
    kept = jnp.where(system.space.touching(gone), 0.0, residents)
    return jnp.where((~gone).sum() == 1, system.space.pure(gone.argmin()), kept)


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
