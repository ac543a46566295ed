"""Reported cases: their likelihood, its fit, and forecasts."""
