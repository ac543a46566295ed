"""How a computation ended, as data that survives `jit` and `vmap`."""

import enum
from typing import Any

import numpy as np
from jaxtyping import Array, Int

from jaxbin.core.checks import numpy_for


class SolverError(RuntimeError):
    """A computation failed, though its arguments were valid. The message says what to try.

    Args:
        message: What happened.
        status: The kind of failure. It is kept as the attribute `status`.

    Example:
        >>> import jaxbin as jb
        >>> sis, net = jb.models.SIS(0.7), jb.Degrees.regular(4)
        >>> try:
        ...     jb.solve(sis, net, [10], initial=0.05, max_steps=2)
        ... except jb.SolverError as error:
        ...     print(error.status.name)
        MAX_STEPS
    """

    def __init__(self, message: str, status: "Status | None" = None) -> None:
        super().__init__(message)
        self.status = Status.FAILED if status is None else status


class Status(enum.IntEnum):
    """How a computation ended: the code in a result's `status`. Only 0, `OK`, is a success.

    Sweep files store these numbers, so they never change. `message` explains each.

    Example:
        >>> import jaxbin as jb
        >>> sis, net = jb.models.SIS(0.7), jb.Degrees.regular(4)
        >>> result = jb.solve(sis, net, [10], initial=0.05, max_steps=2, throw=False)
        >>> print(result.density, jb.Status(int(result.status)).name)
        [nan] MAX_STEPS
    """

    OK = 0
    FAILED = 1
    INVALID_MODEL = 2
    INVALID_ARGUMENT = 3
    MAX_STEPS = 4
    DIVERGED = 5
    NO_STEADY_STATE = 6
    UNSTABLE = 7
    NEUTRAL = 8
    NOT_CONVERGED = 9
    NO_TRANSITION = 10
    SEVERAL_TRANSITIONS = 11
    WRONG_KIND = 12
    STEP_TOO_LARGE = 13
    INVALID_INITIAL = 14

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]

    def error(self, detail: str = "") -> Exception:
        """Build the exception that `throw=True` raises for this status.

        Args:
            detail: A sentence to add to the `message`.

        Returns:
            A `ValueError` if the input is at fault, and otherwise a `SolverError`.

        Example:
            >>> import jaxbin as jb
            >>> jb.Status.FAILED.error("The disk is full.")
            SolverError('The computation failed. The disk is full.')
        """
        message = f"{self.message} {detail}".strip()
        if self in (Status.INVALID_MODEL, Status.INVALID_ARGUMENT, Status.INVALID_INITIAL):
            return ValueError(message)
        if self in _UNANSWERABLE:
            return NoAnswerError(message, self)
        return SolverError(message, self)


class InvalidModelError(ValueError):
    """A rate or a time of the model is not valid at these values of its parameters."""


class NoAnswerError(SolverError, ValueError):
    """The solver worked, and found that what the arguments ask for does not exist."""


_UNANSWERABLE = (
    Status.UNSTABLE,
    Status.NEUTRAL,
    Status.NO_TRANSITION,
    Status.SEVERAL_TRANSITIONS,
    Status.WRONG_KIND,
)

_MESSAGES = {
    Status.OK: "The computation succeeded.",
    Status.FAILED: "The computation failed.",
    Status.INVALID_MODEL: (
        "The model has a parameter outside its domain, or a rate that is negative, infinite, NaN "
        "or not elementwise, or a Schedule whose times are negative or not sorted. On Links, "
        "closure='pa' also needs rates that are linear in q."
    ),
    Status.INVALID_ARGUMENT: (
        "An argument is outside its allowed range: the times, say, or the mean or the "
        "probabilities of a Degrees."
    ),
    Status.MAX_STEPS: (
        "The solver reached its step limit before the last time. Raise max_steps or shorten ts; "
        "if the rates differ by orders of magnitude, jaxbin.solve has solver='implicit'. A moment "
        "closure may be diverging: try another basis or order."
    ),
    Status.DIVERGED: (
        "The solution diverged: it left the range of densities. With a moment closure, try "
        "another basis ('central' is the most robust) or another order."
    ),
    Status.NO_STEADY_STATE: (
        "The dynamics did not settle within the step limit: they may oscillate. Look at them with "
        "solve, or raise max_steps. With a moment closure, try another basis or order."
    ),
    Status.UNSTABLE: (
        "The steady state is unstable, so it has no stationary fluctuations. Choose an initial "
        "condition that leaves it, or follow the fluctuations in time with ts=."
    ),
    Status.NEUTRAL: (
        "The steady state has a neutral direction (as in voter, threshold and zero-temperature "
        "models, or at a critical point), so its stationary variance does not exist or depends on "
        "the path. Follow the fluctuations in time with ts=, or use langevin."
    ),
    Status.NOT_CONVERGED: "An iteration did not converge to its tolerance.",
    Status.NO_TRANSITION: "There is no transition in the bracket. Widen it, or try continuation.",
    Status.SEVERAL_TRANSITIONS: (
        "There are several transitions in the bracket. Narrow it, or pick a branch with initial=."
    ),
    Status.WRONG_KIND: "The transition in the bracket is not of the kind that was stated.",
    Status.STEP_TOO_LARGE: "The time step is too large for the model's rates. Pass a smaller dt.",
    Status.INVALID_INITIAL: (
        "initial must be a probability in [0, 1], or a state with this network's probabilities P_k."
    ),
}


def failure(failed: Any, status: Status) -> Int[Array, ""]:
    """`status` where `failed`, and OK elsewhere."""
    return numpy_for(failed).where(failed, int(status), 0).astype(np.int32)


def first_failure(*statuses: Any) -> Int[Array, ""]:
    """The first status that is not OK, since the later ones are its consequences."""
    combined: Any = np.int32(0)
    for status in reversed(statuses):
        combined = numpy_for(statuses).where(status != 0, status, combined)
    return combined.astype(np.int32)
