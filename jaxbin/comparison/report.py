"""A comparison as data, and as a table."""

from typing import Any

import numpy as np

from jaxbin.comparison.compare import Comparison

_COLUMNS = ("density", "active_links", "susceptibility")


def as_data(comparison: Comparison) -> dict[str, Any]:
    """Everything in the comparison, ready for JSON."""
    simulation, structure = comparison.simulation, comparison.structure
    runs = len(simulation.density)
    squares = simulation.size * (simulation.density - simulation.density.mean(0)) ** 2
    samples = (simulation.density, simulation.active_links, squares * runs / (runs - 1))
    measured = {}
    for name, values in zip(_COLUMNS, samples, strict=True):
        measured[name] = values.mean(0).tolist()
        measured[f"{name}_error"] = (values.std(0, ddof=1) / np.sqrt(runs)).tolist()
    network = {"nodes": simulation.size, "mean_degree": float(comparison.degrees.mean)}
    network["max_degree"] = int(comparison.degrees.degrees[-1])
    return {
        "model": repr(comparison.model),
        "network": network | ({} if structure is None else structure._asdict()),
        "warnings": [] if structure is None else structure.doubts(),
        "initial": comparison.initial,
        "runs": runs,
        "ts": simulation.ts.tolist(),
        "simulation": measured,
        "closures": {
            closure: {name: getattr(result, name).tolist() for name in _COLUMNS}
            for closure, result in comparison.theory.items()
        },
        "failures": comparison.failures,
    }


def as_table(comparison: Comparison) -> str:
    """The last time in full, and each closure's worst miss of the density on the way."""
    data = as_data(comparison)
    network, measured = data["network"], data["simulation"]
    lines = [
        f"{data['model']} from density {data['initial']:g}, {data['runs']} runs",
        f"{network['nodes']:,} nodes, mean degree {network['mean_degree']:.3g}, "
        f"largest degree {network['max_degree']}",
    ]
    if comparison.structure is not None:
        mixing = network["assortativity"]
        mixing = "undefined" if mixing is None else f"{mixing:.3f}"
        lines[-1] += f", clustering {network['clustering']:.3f}, assortativity {mixing}"
    rows = [
        [f"at t = {data['ts'][-1]:g}", "density", "active links", "susceptibility", "worst miss"]
    ]
    cells = (f"{measured[name][-1]:.4f} ± {measured[f'{name}_error'][-1]:.4f}" for name in _COLUMNS)
    rows.append(["simulation", *cells, ""])
    for closure, found in data["closures"].items():
        miss = np.abs(np.subtract(found["density"], measured["density"])).max()
        rows.append([closure, *(f"{found[name][-1]:.4f}" for name in _COLUMNS), f"{miss:.4f}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["", *("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
    lines += [f"{closure} failed: {reason}" for closure, reason in data["failures"].items()]
    if data["warnings"]:
        lines += ["", "The theory is unreliable on this network:"]
        lines += [f"  - {doubt}" for doubt in data["warnings"]]
    return "\n".join(lines)
