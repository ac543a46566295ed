"""Fits in which simulated runs predict, or check a closure that does."""
