"""Degree distributions, graphs and their files."""
