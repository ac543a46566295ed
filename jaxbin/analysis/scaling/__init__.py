"""Finite-size scaling: the law of the slow variable near a critical point."""

from jaxbin.analysis.scaling.law import Distribution, distribution
from jaxbin.analysis.scaling.normal_form import NormalForm, exponents

__all__ = ["Distribution", "NormalForm", "distribution", "exponents"]
