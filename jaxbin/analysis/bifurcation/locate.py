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
from jaxtyping import Array, Float

from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.walk import ABSORBING, CROSSING, FOLD, pinned_share
from jaxbin.closures.dynamics import Dynamics, Variables
from jaxbin.core.checks import by_precision
from jaxbin.core.compilation import compiled
from jaxbin.numerics.vectors import weighted

Point = tuple[Variables, Array]

MAX_ROUNDS = 40


class Expansion(NamedTuple):
    """The normal form at a point, and the Newton step towards the critical point.

    `powers[i]` is the coefficient of u^(i + 2). `curvature` is the Hessian of h, in the directions
    (`eigenvector`, 0) and (`follower`, 1).
    """

    update: Point
    converged: Array
    critical: Array
    value: Array
    x: Variables
    linear: Array
    powers: Float[Array, " orders"]
    noise: Array
    eigenvector: Variables
    follower: Variables
    curvature: Float[Array, "2 2"]
    pace: Array


class _Frame:
    """The directions that the reduction needs at (x, p)."""

    def __init__(self, family: Family, point: Point, event: Any) -> None:
        self.family, self.point, self.event = family, point, event
        x, p = point
        self.dynamics = dynamics = Dynamics(family.at(p))
        self.slow = jnp.where(event == ABSORBING, x.sum(1).argmin(), 1)
        self.row = jnp.broadcast_to(1.0 * (jnp.arange(2)[:, None] == self.slow), x.shape)
        self.operator = dynamics.linearise(x)
        # The rank-one term must conserve what the dynamics do, or it would lead off their surface.
        column = jax.lax.stop_gradient(dynamics.conserving(x, jnp.abs(x) * self.row))
        column /= jnp.vdot(self.row, column)
        self.solver = self.operator.plus(dynamics.pace * column, self.row).solver()
        self.slope = family.slope(x, p)
        v, follower = jax.vmap(self.solver.solve)(jnp.stack([column, self.slope]))
        self.v = v / jnp.vdot(self.row, v)
        self.follower = self._at_fixed_u(follower)
        w = self.solver.solve_transposed(self.row)
        self.w = w / jnp.vdot(w, self.v)

    def _at_fixed_u(self, y: Array) -> Array:
        return y - self.v * jnp.vdot(self.row, y)

    def slave(self, r: Array) -> Array:
        """h with B h = r − v (w·r) and w·h = 0."""
        h = self.solver.solve(r - self.v * jnp.vdot(self.w, r))
        return h - self.v * jnp.vdot(self.w, h)

    def conditions(self, family: Family, x: Array, p: Array) -> Float[Array, " 3"]:
        """h, h_u and h_p. Holding the directions fixed leaves their first derivatives exact."""
        value, (by_x, by_p) = jax.value_and_grad(
            lambda x, p: jnp.vdot(self.w, family.drift(x, p)), (0, 1)
        )(x, p)
        return jnp.stack([value, jnp.vdot(by_x, self.v), jnp.vdot(by_x, self.follower) + by_p])

    def correction(self, residual: Array, conditions: Array, excess: Array) -> tuple[Point, Array]:
        """The change that cancels these errors to first order; and the Hessian of h."""
        back = self._at_fixed_u(self.solver.solve(residual))
        along = jax.linearize(lambda x, p: self.conditions(self.family, x, p), *self.point)[1]
        slopes = jax.vmap(along, out_axes=1)(jnp.stack([self.v, self.follower]), jnp.arange(2.0))
        # Two of h, h_u, h_p and the pinned share must vanish.
        chosen = jnp.stack([2 * (self.event == CROSSING), 1 + 2 * (self.event == ABSORBING)])
        errors = jnp.append(conditions + along(back, jnp.zeros(())), excess)[chosen]
        (a, b), (c, d) = jnp.vstack([slopes, jnp.array([1.0, 0.0])])[chosen]
        du, dp = jnp.array([[-d, b], [c, -a]]) / (a * d - b * c) @ errors
        return (back + du * self.v + dp * self.follower, dp), slopes[1:]


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda u: jax.jvp(function, (u,), (jnp.ones_like(u),))[1]


def _powers(frame: _Frame, order: int) -> Array:
    """The coefficients of u², …, u^order on the centre manifold. The first nonzero one counts."""
    manifold, found = [frame.point[0], frame.v], []
    for n in range(2, order + 1):

        def on_manifold(u: Array, terms: tuple[Array, ...] = tuple(manifold)) -> Array:
            return frame.dynamics.drift(
                weighted([u**j for j in range(len(terms))], jnp.stack(terms))
            )

        function: Callable[[Array], Array] = on_manifold
        for _ in range(n):
            function = _derivative(function)
        term = function(jnp.zeros(())) / math.factorial(n)
        found.append(jnp.vdot(frame.w, term))
        manifold.append(frame.slave(term))
    return jnp.stack(found)


@compiled(Family.work)
def expand(family: Family, point: Point, event: Any, order: int) -> Expansion:
    """The normal form up to `order`, as if the point were critical."""
    frame, (x, p) = _Frame(family, point, event), point
    dynamics, share = frame.dynamics, x[frame.slow].sum()
    h, h_u, h_p = conditions = frame.conditions(family, x, p)
    update, curvature = frame.correction(
        frame.operator.residual(x), conditions, share - pinned_share()
    )
    size = jnp.abs(update[0][frame.slow]).sum() / share + jnp.abs(update[1]) / family.width
    noise, powers = dynamics.noise(x).variance(frame.w), _powers(frame, order)
    crossing = curvature[0, 1] - jnp.vdot(frame.w, frame.follower) * curvature[0, 0]
    absorbing = event == ABSORBING
    return Expansion(
        update=update,
        converged=size < by_precision(1e-9, 1e-3),
        # Where branches only come close, h has a saddle but no zero.
        critical=(jnp.abs(h) < by_precision(1e-10, 1e-4) * dynamics.pace)
        & (
            (event != FOLD)
            | (jnp.abs(h_p) * family.width > by_precision(1e-8, 1e-4) * dynamics.pace)
        ),
        value=p + absorbing * share * h_u / jnp.where(absorbing, h_p, 1.0),
        x=jnp.where(absorbing, dynamics.pure(1 - frame.slow), x),
        linear=jnp.select([absorbing, event == FOLD], [h_p / share, h_p], crossing),
        powers=jnp.where(absorbing, h_u / share, powers),
        noise=jnp.where(absorbing, noise / share, noise),
        eigenvector=frame.v,
        follower=frame.follower,
        curvature=curvature,
        pace=dynamics.pace,
    )


def moved(point: Point, update: Point) -> Point:
    """The point after a Newton step."""
    return point[0] + update[0], point[1] + update[1]


def converge(family: Family, guess: Point, event: Any) -> Point:
    """Newton's method from `guess`, as a loop that can be traced but not differentiated."""

    def improve(carry: Any) -> Any:
        found = expand(family, carry[1], event, 2)
        return carry[0] + 1, moved(carry[1], found.update), found.converged

    start = (0, guess, jnp.array(False))
    return jax.lax.while_loop(lambda c: ~c[2] & (c[0] < MAX_ROUNDS), improve, start)[1]


@compiled(Family.work)
def expand_at_root(family: Family, root: Point, event: Any, order: int) -> Expansion:
    """The normal form at a critical point, with the derivatives of that point."""
    return expand(family, _as_root(family, root, event), event, order)


@eqx.filter_custom_jvp
def _as_root(family: Family, point: Point, event: Any) -> Point:
    return point


@_as_root.def_jvp
def _differentiate_root(primals: Any, tangents: Any) -> tuple[Point, Point]:
    family, _, event = primals
    x, p = point = _as_root(*primals)
    frame = _Frame(family, point, event)

    def errors(family: Family) -> tuple[Array, Array]:
        return Dynamics(family.at(p)).linearise(x).residual(x), frame.conditions(family, x, p)

    residual, conditions = eqx.filter_jvp(errors, (family,), (tangents[0],))[1]
    return point, frame.correction(residual, conditions, jnp.zeros(()))[0]
