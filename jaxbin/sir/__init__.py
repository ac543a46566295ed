"""Stochastic SIR on annealed heterogeneous networks."""
