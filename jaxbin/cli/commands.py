"""The commands other than `fit`. Each reads its words, makes one call and prints the result."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import jaxbin as jb
from jaxbin.cli import arguments
from jaxbin.cli.arguments import Parser
from jaxbin.cli.output import print_result, save_figure
from jaxbin.core import checks

_EXAMPLE = ("SIS", ["infection=0.7", "spontaneous=0.01"])
_DEFAULT_SIZE = 1000
_ANALYSES = (
    "solve",
    "steady_state",
    "fluctuations",
    "langevin",
    "cascade",
    "critical_point",
    "simulate",
    "measure",
)
_CLOSURES = "ame (default), full, pa (default with --links), hmf, mf or moments:ORDER[:BASIS]"


def compare(parser: Parser, argv: list[str]) -> None:
    """Every closure beside the exact simulation, as a table and a picture."""
    parser.add_model(nargs="?")
    parser.add_problem()
    parser.add_argument(
        "--initial",
        type=arguments.initial_of,
        help="density at t = 0 (default 0.05), or shares: E=0.02,I=0.01",
    )
    parser.add_argument("--time", type=float, default=10.0, help="last time (default 10)")
    parser.add_argument(
        "--size", type=int, help=f"nodes, without --network (default {_DEFAULT_SIZE})"
    )
    parser.add_argument(
        "--groups", metavar="ATTRIBUTE", help="with --network: also group by this node attribute"
    )
    parser.add_argument("--runs", type=int, default=400, help="simulated runs (default 400)")
    parser.add_argument("--seed", type=int, default=0, help="of the simulation (default 0)")
    parser.add_argument("--output", default="jaxbin-compare.png", metavar="PNG", help="the picture")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    given = parser.read(argv)
    model = arguments.model_of(
        *(_EXAMPLE if given.model is None else (given.model, given.parameters))
    )
    if given.groups is not None and given.network is None:
        raise ValueError("--groups applies only with --network.")
    output = arguments.output_path(given.output)
    network = arguments.network_of(given, attributes=given.groups not in (None, "degree", "node"))

    from jaxbin.comparison import compare, report
    from jaxbin.plot._comparison import draw_comparison, panel_count

    size = _DEFAULT_SIZE if given.size is None and given.network is None else given.size
    options = {name: getattr(given, name) for name in ("time", "initial", "runs", "seed")}
    comparison = compare.compare(model, network, size=size, attribute=given.groups, **options)
    data = report.as_data(comparison) | {"picture": str(output)}
    print(json.dumps(data) if given.json else f"{report.as_table(comparison)}\n\nPicture: {output}")
    width = 1 + 4 * panel_count(comparison)
    name = Path(given.network).name if given.network else _random_graphs(network)
    save_figure(output, lambda figure: draw_comparison(comparison, figure, name), width=width)


def critical(parser: Parser, argv: list[str]) -> None:
    """Find and classify the transition along a parameter."""
    parser.add_model()
    parser.add_argument("parameter", metavar="PARAMETER", help="the one to vary")
    parser.add_problem()
    parser.add_argument("--bracket", type=float, nargs=2, required=True, metavar=("LOW", "HIGH"))
    parser.add_argument(
        "--initial", type=arguments.initial_of, help="a density or shares, to pick the branch"
    )
    parser.add_argument("--closure", type=arguments.value_of, help=_CLOSURES)
    parser.add_argument("--plot", metavar="PNG", help="save the bifurcation diagram")
    parser.add_argument("--json", action="store_true", help="print JSON")
    given = parser.read(argv)
    model = arguments.model_of(given.model, given.parameters, {given.parameter: given.bracket[1]})
    problem = (model, arguments.network_of(given), given.parameter)
    options = {name: getattr(given, name) for name in ("bracket", "initial", "closure")}
    if given.plot:
        output, diagram = arguments.output_path(given.plot), jb.continuation(*problem, **options)
        save_figure(output, lambda figure: jb.plot.bifurcation(diagram, ax=figure.subplots()))
    print_result(jb.critical_point(*problem, **options), given.json)


def sweep(parser: Parser, argv: list[str]) -> None:
    """Run an analysis over a grid, into a netCDF file. Run it again to resume."""
    parser.add_argument("analysis", metavar="ANALYSIS", help=", ".join(_ANALYSES))
    parser.add_model()
    parser.add_problem()
    repeated: dict[str, Any] = {"action": "append", "metavar": "name=value"}
    parser.add_argument(
        "--over", required=True, help="an axis: A,B,C or LOW:HIGH:COUNT", **repeated
    )
    parser.add_argument(
        "--set", default=[], help="an option of the analysis: initial=0.3", **repeated
    )
    parser.add_argument("--output", required=True, metavar="FILE", help="the netCDF file")
    parser.add_argument(
        "--force-resume", action="store_true", help="use FILE's results even if an input changed"
    )
    given = parser.read(argv)
    analysis = getattr(jb, checks.choice("analysis", given.analysis, _ANALYSES))
    if any("@" in word for word in given.over):
        raise ValueError(
            "--over takes numbers. Give the model the schedule, and sweep a number in it: "
            "infection=0.8,0.2@10 --over 'infection.times[0]=5,10,20'."
        )
    over = {
        name: list(values) if isinstance(values, list | tuple | np.ndarray) else [values]
        for name, values in arguments.assignments(given.over).items()
    }
    options = arguments.assignments(given.set)
    varied = {name: values[0] for name, values in over.items() if values}
    if "parameter" in options and isinstance(options.get("bracket"), tuple | list):
        varied[options["parameter"]] = options["bracket"][-1]
    model, network = (
        arguments.model_of(given.model, given.parameters, varied),
        arguments.network_of(given),
    )
    saving = {"path": given.output, "force_resume": given.force_resume}
    print(jb.sweep(analysis, model, network, over=over, **saving, **options))


def _random_graphs(network: Any) -> str:
    low, high = network.degrees[[0, -1]]
    if low == high:
        return f"random {low}-regular graphs"
    return f"random graphs with degrees {low} to {high} (mean {float(network.mean):.3g})"
