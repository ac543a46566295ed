"""`diffrax.diffeqsolve`, in a form that can pause, and that never calls the host.

A pause lets the caller show progress and hear Ctrl-C. A program that calls the host, as diffrax's
checks of `SaveAt(ts=...)` do, could not be kept on disk.
"""

import abc
import dataclasses
import functools
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxbin.core.checks import by_precision, float_dtype
from jaxbin.core.compilation import ALL_STEPS
from jaxbin.numerics.control import Control, Controller, Scalar, Step
from jaxbin.numerics.derivatives import Derivatives, Mode
from jaxbin.numerics.either_mode import in_either_mode

Span = tuple[ArrayLike, ArrayLike]


class Equations(eqx.Module):
    """What is to be integrated, and how. Terms, solver and controller get it as diffrax's `args`.

    To be sampled it also needs `observe(t, y)`, and to run without an end `at_rest(y)`.
    """

    @abc.abstractmethod
    def terms(self) -> diffrax.AbstractTerm:
        """The right-hand side."""

    @abc.abstractmethod
    def solver(self, mode: Mode) -> diffrax.AbstractSolver:
        """The solver, for derivatives of this mode."""

    @abc.abstractmethod
    def error(self, step: Step) -> Scalar:
        """The error of a step, over what is allowed."""


class Times(NamedTuple):
    """Sorted times, which may be padded with copies of the last. `count` of them are wanted."""

    ts: Float[Array | np.ndarray, " times"]
    count: ArrayLike  # type: ignore[assignment]


class Samples(NamedTuple):
    """The `values` of `observe` at some times, of which `saved` have been reached."""

    times: Times
    values: PyTree
    saved: Int[Array, ""]


class Steps(NamedTuple):
    """When each step ends, and the solver's `values` for its interpolation. `saved` are filled."""

    ends: Float[Array, " steps"]
    values: dict[str, PyTree]
    saved: Int[Array, ""]


class Run(NamedTuple):
    """An integration so far: all that diffrax needs to go on with it."""

    y: PyTree
    solver_state: PyTree
    control: Control
    records: Samples | Steps | None

    @property
    def samples(self) -> Samples:
        """The records of a run that was made `with_samples`."""
        assert isinstance(self.records, Samples)
        return self.records

    @property
    def running(self) -> Array:
        return self.control.running

    @property
    def steps(self) -> Array:
        return self.control.steps

    @property
    def status(self) -> Array:
        return self.control.status

    @property
    def work(self) -> int:
        """The size of the state."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.y))


def start_run(
    equations: Equations,
    y: PyTree,
    dt: ArrayLike,
    *,
    longest: ArrayLike = np.inf,
    growth: ArrayLike = 10.0,
    skip: ArrayLike = False,
) -> Run:
    """A run from y, whose first step is dt. It keeps no records yet."""
    t, dt, longest, growth, error = (
        jax.lax.stop_gradient(jnp.asarray(value, float_dtype()))
        for value in (0, dt, longest, growth, 1)
    )
    zero, y = jnp.int32(0), jax.tree.map(jnp.asarray, y)
    control = Control(t, dt, longest, growth, error, zero, jnp.logical_not(skip), zero)
    state = equations.solver(Mode.NONE).init(equations.terms(), t, dt, y, equations)
    return Run(y, state, control, None)


def with_samples(run: Run, equations: Equations, times: Times) -> Run:
    """The run, with room for what is observed at these times."""
    one = eqx.filter_eval_shape(_observe, run.control.t, run.y, equations)
    return run._replace(records=Samples(times, _room(len(times.ts), one), jnp.int32(0)))


def with_steps(run: Run, equations: Equations, room: int) -> Run:
    """The run, with `room` to keep so many steps."""
    t, step = run.control.t, equations.solver(Mode.NONE).step
    one = eqx.filter_eval_shape(
        step, equations.terms(), t, t, run.y, equations, run.solver_state, False
    )[2]
    return run._replace(records=Steps(_room(room, t), _room(room, one), jnp.int32(0)))


def _room(count: int, one: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), one)


@eqx.filter_jit  # diffrax traces it several times
def _observe(t: Scalar, y: PyTree, equations: Equations) -> PyTree:
    return equations.observe(t, y)  # type: ignore[attr-defined]


def integrate(
    run: Run,
    equations: Equations,
    span: Span | None,
    max_steps: ArrayLike,
    derivatives: Derivatives,
    until: ArrayLike = ALL_STEPS,
) -> Run:
    """Go on to the end of the `span`, or without one to rest. Pause at step number `until`.

    The equations see a clock that is 0 as the span begins. A state that is tiny and begins to be
    fed needs steps far below the rounding of a later time.
    """
    inputs = (run, equations, span, max_steps, until)
    solve = functools.partial(_solve, derivatives)
    unknown = derivatives.mode is Mode.UNKNOWN
    return in_either_mode(solve, inputs) if unknown else solve(inputs, derivatives.mode)


def _solve(derivatives: Derivatives, inputs: PyTree, mode: Mode) -> Run:
    run, equations, span, max_steps, until = jax.tree.map(_as_array, inputs)
    derivatives = derivatives.taken(mode)
    solver, records = equations.solver(derivatives.mode), run.records
    end = None if span is None else lengthened(span[1] - span[0])
    controller = Controller(run.control, end, max_steps, until, getattr(solver, "damping", 0.0))
    if isinstance(records, Samples):
        ts, count = records.times
        ts = jnp.where(jnp.arange(len(ts)) < count, ts - span[0], jnp.inf)
        records = records._replace(times=Times(ts, count))
    solution = diffrax.diffeqsolve(
        equations.terms(),
        solver,
        t0=jax.lax.stop_gradient(run.control.t),
        t1=np.inf,  # the controller ends the run; diffrax would merge the last of very many steps
        dt0=None,
        y0=run.y,
        args=equations,
        saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
        stepsize_controller=controller,
        adjoint=_Resuming(derivatives.adjoint(run.y), controller.result(run.control), records),
        max_steps=derivatives.most_steps,
        throw=False,
        solver_state=run.solver_state,
    )
    records = solution.stats["records"]
    if isinstance(records, Samples):
        records = records._replace(times=run.samples.times)
    elif records is not None:
        records = records._replace(ends=_on_the_outer_clock(run.records, records, span))
    y = jax.tree.map(lambda saved: saved[0], solution.ys)
    return Run(y, solution.solver_state, jax.lax.stop_gradient(solution.controller_state), records)


def _as_array(leaf: object) -> object:
    return jnp.asarray(leaf) if eqx.is_array(leaf) else leaf


def _on_the_outer_clock(before: Steps, after: Steps, span: Span) -> Array:
    begins, ends = span
    own = jax.lax.stop_gradient(after.ends)
    outer = jnp.where(own >= ends - begins, ends, begins + own)  # type: ignore[operator]
    return jnp.where(jnp.arange(len(own)) < before.saved, before.ends, outer)


def lengthened(duration: Array) -> Array:
    """A tiny duration in place of 0, with the same derivative.

    Two switches may fall at one time, and the finished members of a batch take empty steps.
    """
    return duration + jax.lax.stop_gradient(nonzero(duration) - duration)


def nonzero(duration: ArrayLike) -> Array:
    """A duration that can be divided by."""
    return jnp.where(duration > 0, duration, by_precision(1e-30, 1e-9))  # type: ignore[operator]


class _Resuming(diffrax.AbstractAdjoint):
    """Another adjoint's loop, which goes on filling the `records` of an earlier call.

    `diffeqsolve` resumes a solver and a controller, but always starts its records afresh. An
    adjoint is handed the loop's first state, and so can put them in. This is the one place that
    knows the fields of that state.
    """

    adjoint: diffrax.AbstractAdjoint
    result: diffrax.RESULTS
    records: Samples | Steps | None

    def loop(
        self, *, saveat: diffrax.SaveAt, init_state: PyTree, **rest: object
    ) -> tuple[PyTree, dict[str, PyTree]]:
        state, records = dataclasses.replace(init_state, result=self.result), self.records
        if isinstance(records, Samples):
            ts, saved = records.times.ts, records.saved
            subs = [saveat.subs, diffrax.SubSaveAt(ts=jnp.asarray(ts), fn=_observe)]
            samples = dataclasses.replace(
                state.save_state,
                saveat_ts_index=saved,
                ts=jnp.zeros_like(ts),
                ys=records.values,
                save_index=saved,
            )
            saveat = diffrax.SaveAt(subs=subs)
            state = dataclasses.replace(state, save_state=[state.save_state, samples])
        elif isinstance(records, Steps):
            saveat = diffrax.SaveAt(subs=saveat.subs, dense=True)
            state = dataclasses.replace(
                state,
                dense_ts=jnp.zeros(len(records.ends) + 1),
                dense_infos=records.values,
                dense_save_index=records.saved,
            )
        state = self.adjoint.loop(saveat=saveat, init_state=state, **rest)[0]
        if isinstance(records, Samples):
            last, samples = state.save_state
            state = dataclasses.replace(state, save_state=last)
            records = records._replace(values=samples.ys, saved=samples.save_index)
        elif isinstance(records, Steps):
            records = Steps(state.dense_ts[1:], state.dense_infos, state.dense_save_index)
        return state, {"records": records}
