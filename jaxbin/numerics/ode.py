"""Ordinary differential equations, and the solvers to choose from."""

import abc
import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import diffrax
import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from jaxbin.numerics.control import Scalar
from jaxbin.numerics.derivatives import Derivatives, Mode
from jaxbin.numerics.euler import NewtonEuler
from jaxbin.numerics.imex import Imex
from jaxbin.numerics.integration import Equations, Run, Times, integrate, start_run, with_samples
from jaxbin.numerics.rosenbrock import Rodas5P
from jaxbin.numerics.sdirk import Sdirk
from jaxbin.numerics.solver import Solver, StepResult

SMALL_STEPS = 1_000_000

_LOOPS_OVER_STAGES = {Mode.REVERSE: "checkpointed", Mode.BOTH: "bounded"}


class Stepper(enum.Enum):
    """A kind of solver. Each implicit one asks the equations for the method that its class names.

    `ANCHORED` is `ROSENBROCK` for steps far longer than any time scale, whose rounding would
    otherwise move what is conserved.
    """

    EXPLICIT = enum.auto()
    IMEX = enum.auto()
    ROSENBROCK = enum.auto()
    ANCHORED = enum.auto()
    SDIRK = enum.auto()
    EULER = enum.auto()

    @property
    def is_fully_implicit(self) -> bool:
        """Whether a step of any length is stable."""
        return self not in (Stepper.EXPLICIT, Stepper.IMEX)

    def solver(self, mode: Mode) -> diffrax.AbstractSolver:
        """The solver, for derivatives of this mode."""
        if self is Stepper.EXPLICIT:
            return diffrax.Tsit5(scan_kind=_LOOPS_OVER_STAGES.get(mode, "lax"))  # type: ignore[arg-type]
        if self is Stepper.IMEX:
            return Imex()
        if self is Stepper.EULER:
            return NewtonEuler()
        if self is Stepper.SDIRK:
            return Sdirk(mode is not Mode.NONE)
        return Rodas5P(mode is not Mode.NONE, anchored=self is Stepper.ANCHORED)


class ODE(Equations):
    """dy/dt = drift(t, y)."""

    if TYPE_CHECKING:  # which would take an abstract variable for the first field

        @property
        def stepper(self) -> Stepper: ...

    else:
        stepper: eqx.AbstractVar[Stepper]

    @abc.abstractmethod
    def drift(self, t: Scalar, y: PyTree) -> PyTree:
        """dy/dt."""

    @abc.abstractmethod
    def tidy(self, y: PyTree) -> PyTree:
        """The state after a step, without any rounding that would grow."""

    def terms(self) -> diffrax.ODETerm:
        return diffrax.ODETerm(_drift)  # type: ignore[arg-type]

    def solver(self, mode: Mode) -> "Tidied":
        damping = 0.0 if self.stepper.is_fully_implicit else 0.04
        return Tidied(self.stepper.solver(mode), damping)


def _drift(t: Scalar, y: PyTree, equations: ODE) -> PyTree:
    return equations.drift(t, y)


class Tidied(Solver):
    """Another solver, with each new state made `tidy`. `damping` is for the `Controller`."""

    solver: diffrax.AbstractSolver
    damping: float
    term_structure: ClassVar = diffrax.AbstractTerm

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:  # type: ignore[override]
        return self.solver.interpolation_cls

    def init(self, terms: PyTree, t0: Scalar, t1: Scalar, y0: PyTree, args: ODE) -> PyTree:  # type: ignore[override]
        return self.solver.init(terms, t0, t1, y0, args)

    @eqx.filter_jit  # diffrax traces a step three times
    def step(  # type: ignore[override]
        self,
        terms: PyTree,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: ODE,
        solver_state: PyTree,
        made_jump: bool,
    ) -> StepResult:
        y1, *rest = self.solver.step(terms, t0, t1, y0, args, solver_state, made_jump)
        return args.tidy(y1), *rest  # type: ignore[return-value]


def solve_small(
    equations: ODE,
    y: PyTree,
    times: Times,
    first: ArrayLike,
    longest: ArrayLike,
    derivatives: Derivatives,
) -> Run:
    """A whole run of a few equations, from a `first` step on, and sampled at these times."""
    run = with_samples(start_run(equations, y, first, longest=longest), equations, times)
    return integrate(run, equations, (0.0, times.ts[-1]), SMALL_STEPS, derivatives)
