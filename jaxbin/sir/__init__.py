"""Stochastic SIR epidemics on annealed networks, however heterogeneous their degrees."""

from jaxbin.sir._distribution import final_size_distribution
from jaxbin.sir._model import SIR, State
from jaxbin.sir._outcome import (
    beta_for,
    extinction_probability,
    final_size,
    final_theta,
    r0,
    time_scale_ratio,
)
from jaxbin.sir._reduction import noise_terms, slow_surface
from jaxbin.sir._simulate import final_sizes, simulate
from jaxbin.sir._solve import solve

__all__ = [
    "SIR",
    "State",
    "beta_for",
    "extinction_probability",
    "final_size",
    "final_size_distribution",
    "final_sizes",
    "final_theta",
    "noise_terms",
    "r0",
    "simulate",
    "slow_surface",
    "solve",
    "time_scale_ratio",
]
