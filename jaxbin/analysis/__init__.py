"""The theory: everything that is computed from a closure's drift and noise."""
