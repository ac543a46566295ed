"""Structured linear algebra and integrators. Nothing here knows of networks."""
