"""Which numerical methods suit a system. Analyses are handed these, and do not ask why."""

import math
from typing import NamedTuple

from jaxbin.numerics.ode import Stepper

FEW_STATES = 10
_MANY_VARIABLES = 3000  # about here linear solves on `Groups` begin to iterate
_SMALL_BLOCK = 500
_STIFF_NODE = 1000


class Methods(NamedTuple):
    """The choices for one system.

    Attributes:
        stiff: The stepper for stiff equations. They are taken to be so above `stiff_degree`.
        fewest_steps: The stepper for a path that is to be stored.
        takes_long_steps: Whether fully implicit steps are affordable, if nothing else will do.
        approach: Cheap steps towards a steady state, where fully implicit ones cost far more.
        always_approaches: Whether to take them even if the path does not matter.
        approach_factor: How many times the usual number of them to allow.
        variances_by_adjoint: Whether stationary variances need no dense matrix.
        corrections_by_adjoint: The same for the 1/N corrections, whose Hessians then have low rank.
        signed: Whether a state may have negative entries by more than an error.
        mean_field: Whether nodes feel each other directly, and not through averages of rates.
        density_leads: Whether the share of state 1 is sure to move at every critical point.
        krylov_size: How many vectors a search for eigenvalues uses.
    """

    stiff: Stepper
    stiff_degree: float
    fewest_steps: Stepper
    takes_long_steps: bool
    approach: Stepper | None
    always_approaches: bool
    approach_factor: int
    variances_by_adjoint: bool
    corrections_by_adjoint: bool
    signed: bool
    mean_field: bool
    density_leads: bool
    krylov_size: int


def link_block(states: int) -> int:
    """The links between every two states, if so many that a linear solve with them is costly."""
    return states**2 if states > FEW_STATES else 0


def _approach_factor(states: int, block: float) -> int:
    """A long chain of states takes many steps, and one implicit step costs thousands of others."""
    return states if block and link_block(states) else 1


def with_random_mixing(
    states: int, block: float, sparse: bool, signed: bool, mean_field: bool
) -> Methods:
    """The averages are few, so a linear solve costs a few drifts.

    With many states, or more than two kinds of neighbour, it inverts a `block` for each class
    instead. A system is `sparse` if its variables are the compartments, and no pair rate couples
    them all.
    """
    return Methods(
        stiff=Stepper.ROSENBROCK,
        stiff_degree=math.inf if block else 60 if states == 2 else 500,
        fewest_steps=Stepper.EXPLICIT if block else Stepper.ROSENBROCK,
        takes_long_steps=block <= _SMALL_BLOCK,
        approach=Stepper.EXPLICIT if states > 2 else None,
        always_approaches=_approach_factor(states, block) > 1,
        approach_factor=_approach_factor(states, block),
        variances_by_adjoint=sparse,
        corrections_by_adjoint=sparse,
        signed=signed,
        mean_field=mean_field,
        density_leads=states == 2,
        krylov_size=30,
    )


def by_node(states: int, variables: int, mean_field: bool) -> Methods:
    """Each node has its own averages, as each class does on `Groups`."""
    block = 0 if mean_field else link_block(states)
    return with_groups(states, block, variables)._replace(
        stiff_degree=math.inf if block else _STIFF_NODE,
        fewest_steps=Stepper.EXPLICIT,
        approach=Stepper.EXPLICIT if states > 2 or variables > _MANY_VARIABLES else None,
        mean_field=mean_field,
    )


def with_groups(states: int, block: float, variables: int) -> Methods:
    """Each class has its own averages, so steps are implicit in the stiff, local part alone."""
    cheap = Stepper.EXPLICIT if block else Stepper.IMEX
    return Methods(
        stiff=Stepper.IMEX,
        stiff_degree=math.inf if block else 60 if states == 2 else 150,
        fewest_steps=cheap,
        takes_long_steps=block <= _SMALL_BLOCK,
        approach=cheap if states > 2 or variables > _MANY_VARIABLES else None,
        always_approaches=True,
        approach_factor=_approach_factor(states, block),
        variances_by_adjoint=True,
        corrections_by_adjoint=False,
        signed=False,
        mean_field=False,
        density_leads=False,
        krylov_size=12,
    )
