"""Parameters and critical points from data."""
