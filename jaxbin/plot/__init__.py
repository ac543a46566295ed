"""Pictures of results."""

from jaxbin.plot._sir import final_sizes, sir_noise, sir_paths, sir_slow_surface, sir_time_scales

__all__ = ["final_sizes", "sir_noise", "sir_paths", "sir_slow_surface", "sir_time_scales"]
