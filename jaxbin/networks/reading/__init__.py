"""Readers of the files that hold networks and degree distributions."""

from jaxbin.networks.reading.degree_table import read_degrees
from jaxbin.networks.reading.links import read_links
from jaxbin.networks.reading.network import read_network

__all__ = ["read_degrees", "read_links", "read_network"]
