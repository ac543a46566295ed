"""Pictures of results. Each function takes `ax=` and returns the axes that it drew on."""

from jaxbin.plot._critical import bifurcation, distribution
from jaxbin.plot._curves import curves
from jaxbin.plot._flows import flows
from jaxbin.plot._forecast import forecast
from jaxbin.plot._groups import groups
from jaxbin.plot._network import network
from jaxbin.plot._phases import phase_diagram
from jaxbin.plot._scaling import collapse
from jaxbin.plot._series import paths, series
from jaxbin.plot._shares import shares
from jaxbin.plot._sir import final_sizes, sir_noise, sir_paths, sir_slow_surface, sir_time_scales

__all__ = [
    "bifurcation",
    "collapse",
    "curves",
    "distribution",
    "final_sizes",
    "flows",
    "forecast",
    "groups",
    "network",
    "paths",
    "phase_diagram",
    "series",
    "shares",
    "sir_noise",
    "sir_paths",
    "sir_slow_surface",
    "sir_time_scales",
]
