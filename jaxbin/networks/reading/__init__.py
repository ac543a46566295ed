"""Readers of the files that people have: networks, degree tables and tables of measurements."""

from jaxbin.networks.reading.network import read_network
from jaxbin.networks.reading.table import read_degrees, read_table

__all__ = ["read_degrees", "read_network", "read_table"]
