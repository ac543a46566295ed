"""Branches of steady states along a parameter, and the critical points on them."""
