"""The command `fit`: a model to shares or to counted cases, or a critical point."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import numpy as np

import jaxbin as jb
from jaxbin.cli import arguments
from jaxbin.cli.arguments import Parser
from jaxbin.cli.output import print_result, save_figure
from jaxbin.core import checks

if TYPE_CHECKING:
    from jaxbin.fitting.fit import Fit

_OF_COUNTS = ("population", "reported", "dispersion", "delay", "cumulative")
_ONLY_WITH_COUNTS = (*_OF_COUNTS, "forecast")
_OF_A_MODEL = ("model", "free", "initial")
_READING = ("columns", "dayfirst", "sheet", "where", "weeks")
_MOST_INTERVALS = 10_000


def fit(parser: Parser, argv: list[str]) -> None:
    """Fit a model's parameters, or with --critical a critical point, to a table or a sweep."""
    _add_arguments(parser)
    given = parser.read(argv)
    options = arguments.assignments(given.set)
    if given.critical:
        unused = (*_OF_A_MODEL, "network", "degrees", "closure", "counts", *_ONLY_WITH_COUNTS)
        _check_use(given, "--critical", ("kind",), unused)
        _fit_critical_point(given, options)
        return
    _check_use(given, "Fitting a model", _OF_A_MODEL, ("kind",))
    if given.counts is None:
        _check_use(given, "Without --counts, fit", (), ("plot", *_ONLY_WITH_COUNTS))
    else:
        _check_use(given, "--counts", ("population",), ())
    if given.network is None and given.degrees is None:
        raise ValueError("Fitting a model needs the network of the data: --network or --degrees.")
    if (
        given.closure is not None
        and options.setdefault("closure", given.closure) is not given.closure
    ):
        raise ValueError("closure is given twice.")
    _fit_model(given, options)


def _add_arguments(parser: Parser) -> None:
    parser.add_model(nargs="?")
    parser.add_problem()
    parser.add_argument("--data", required=True, metavar="FILE", help="a table, or a sweep's file")
    parser.add_argument("--free", type=lambda text: text.split(","), help="what to fit: NAME,NAME")
    parser.add_argument(
        "--initial", type=arguments.initial_of, help="density or shares at t = 0, or on the branch"
    )
    parser.add_argument(
        "--closure",
        type=arguments.value_of,
        help="ame, pa, mf and so on; or exact:RUNS[:SEED[:SIZE]] for the exact process",
    )
    parser.add_argument("--critical", metavar="PARAMETER", help="fit scaling laws, with no model")
    parser.epilog = "SIR is the annealed model of jaxbin.sir here. On a fixed network: models.SIR."
    parser.add_argument("--kind", help="with --critical: pitchfork or absorbing")
    parser.add_argument("--plot", metavar="PNG", help="save the collapse, or the counts' fit")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="name=value",
        help="another option: quantity=active_links",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    cases = parser.add_argument_group("a table of counted cases")
    cases.add_argument("--counts", metavar="OLD,NEW", help="the move that was counted, or a state")
    cases.add_argument("--population", type=float, help="the number of people")
    cases.add_argument("--reported", type=float, help="the share that is counted (default 1)")
    cases.add_argument("--dispersion", type=float, help="for negative binomial noise, not Poisson")
    cases.add_argument("--delay", type=arguments.value_of, help="until a report: gamma:MEAN:SD")
    cases.add_argument(
        "--cumulative", action=argparse.BooleanOptionalAction, help="whether they are totals"
    )
    cases.add_argument("--forecast", type=int, metavar="COUNT", help="forecast so many more counts")


def _fit_critical_point(given: argparse.Namespace, options: dict) -> None:
    output = given.plot and arguments.output_path(given.plot)
    found = jb.fit_critical_point(given.data, given.critical, kind=given.kind, **options)
    print_result(found, given.json)
    if output:
        save_figure(output, lambda figure: jb.plot.collapse(found, ax=figure.subplots()))


def _fit_model(given: argparse.Namespace, options: dict) -> None:
    # Here alone a bare SIR is the annealed model, and models.SIR the one on a fixed network.
    name = "sir.SIR" if given.model == "SIR" else given.model
    model, network = arguments.model_of(name, given.parameters), arguments.network_of(given)
    output, data, later = given.plot and arguments.output_path(given.plot), given.data, None
    if given.counts is not None:
        reading = {name: options.pop(name) for name in _READING if name in options}
        reading |= {name: x for name in _OF_COUNTS if (x := getattr(given, name)) is not None}
        data = jb.read_counts(given.data, of=_counted(given.counts), **reading)
        later = None if given.forecast is None else _later(data.ts, given.forecast)
    found = jb.fit(model, network, data, **{"free": given.free, "initial": given.initial} | options)
    if later is None:
        print_result(found, given.json)
    else:
        _print_with_forecast(found, later, given.json)
    if output:
        save_figure(output, lambda figure: jb.plot.forecast(found, later, ax=figure.subplots()))


def _counted(text: str) -> tuple | int | str:
    """A move or a state. Those of a two-state model are numbers."""
    states = tuple(int(word) if word in ("0", "1") else word for word in text.split(","))
    if len(states) > 2 or "" in states:
        raise ValueError(f"--counts takes a move such as S,I or a state such as I, not {text!r}.")
    return states if len(states) == 2 else states[0]


def _later(ts: np.ndarray, count: int) -> np.ndarray:
    from jaxbin.fitting.counts.clock import usual_interval

    count = checks.integer("--forecast", count, 1, _MOST_INTERVALS)
    return ts[-1] + usual_interval(ts) * np.arange(1, count + 1)


def _print_with_forecast(found: Fit, later: np.ndarray, as_json: bool) -> None:
    import pandas as pd

    forecast = found.predict(later)
    times = {"time": later} if forecast.dates is None else {"date": forecast.dates.astype(str)}
    table = pd.DataFrame(
        times | {name: getattr(forecast, name) for name in ("mean", "low", "high")}
    )
    print_result(found, as_json, forecast=table.to_dict("list"))
    if not as_json:
        text = table.to_string(index=False, float_format="{:.6g}".format)
        print(f"\nForecast, with its {forecast.level:.0%} band\n{text}")


def _check_use(
    given: argparse.Namespace, use: str, needed: tuple[str, ...], unused: tuple[str, ...]
) -> None:
    for name in needed + unused:
        if (getattr(given, name) is None) == (name in needed):
            word = "MODEL" if name == "model" else f"--{name}"
            raise ValueError(f"{use} {'needs' if name in needed else 'does not take'} {word}.")
