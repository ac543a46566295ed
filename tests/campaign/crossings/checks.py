"""What every result must do, whatever its analysis: add up, print, pickle, sweep and plot."""

import pickle
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxbin as jb
from jaxbin.core.result import Result, ResultByState
from tests.campaign.crossings.numbers import ROUNDING, SOLVER


def adds_up(tally, case, result):
    if not isinstance(result, ResultByState):
        return
    shares = {name: np.asarray(share) for name, share in result.shares.items()}
    assert list(shares) == [case.state_name(state) for state in case.order]
    density = shares[case.state_name(case.shown)]
    tally.close("the sum of the shares", sum(shares.values()), np.ones_like(density), 1e-9)
    tally.close("the density", result.density, density)
    assert min(share.min() for share in shares.values()) > -SOLVER, "a share is negative"
    for state in set(case.order) - set(range(case.scheme.size)):
        tally.close("a state that nothing enters", shares[case.names[state]], 0 * density)
    if case.groups:
        mean = np.average(result.by_group, -1, case.network().sizes)
        expected = density.mean(0) if density.ndim == 2 else density
        # `measure` counts its groups at more times than it keeps for the density.
        tolerance = getattr(result, "density_error", 1e-9)
        tally.close("the mean over the groups", mean, expected, tolerance)


def prints_and_pickles(case, options, result):
    parts = [getattr(result, name, None) for name in ("state", "states", "initial_state")]
    for thing in (case.model(), case.network(), *options.values(), result, *parts):
        copy = pickle.loads(pickle.dumps(thing))
        if type(thing).__module__.startswith(("jaxbin", "tests")):
            assert " at 0x" not in repr(thing), f"{thing!r} does not say what it is"
            assert (repr(copy), str(copy)) == (repr(thing), str(thing))
    copy = pickle.loads(pickle.dumps(result))
    for found, expected in zip(jax.tree.leaves(copy), jax.tree.leaves(result), strict=True):
        if isinstance(expected, np.ndarray | jax.Array | float):
            np.testing.assert_array_equal(found, expected)


def one_by_one(model, network, *, function, **options):
    """A sweep runs this point by point, with the programs that are compiled already."""
    return getattr(jb, function)(model, network, **options)


def sweeps(tally, case, analysis):
    """A sweep equals the single calls. Its file resumes for the same call, and for no other."""
    name = "selection" if case.scheme_name == "game" else "drive"
    points = [case, case._replace(drive=case.drive.scaled(0.5))]

    def swept(case, path):
        function, options = analysis.function, analysis.options(case)
        over = {name: {f"point {i}": p.drive.write(case) for i, p in enumerate(points)}}
        over |= {"seed": [options.pop("seed")]} if "seed" in options else {}
        if analysis.sweep == "one by one":
            function, options = one_by_one, options | {"function": function.__name__}
        return case.call(lambda *both: jb.sweep(function, *both, over=over, path=path, **options))

    with tempfile.TemporaryDirectory() as folder:
        data = swept(case, path := Path(folder) / "sweep.nc")
        assert not data.status.any(), data.message.values
        for index, point in enumerate(points):
            single = point.call(analysis.function, **analysis.options(case))
            holds(tally, data.isel({name: index, "seed": 0}, missing_dims="ignore"), single)
        xr.testing.assert_equal(xr.load_dataset(path), data)
        # What a user's own function returns may follow the order of a PerGroup, so that counts.
        reordered = bool(case.groups) and analysis.sweep == "as it is"
        reordered &= not case.start.needs_nodes and not case.start.earlier
        again = case._replace(pickled=True, shuffle=case.shuffle + 2 * reordered)
        xr.testing.assert_identical(swept(again, path), data)
        with pytest.raises(ValueError, match=r"sweep\.nc"):
            swept(with_another_start(case), path)
    if "by_group" in data:
        assert len(set(data.group.values.tolist())) == len(case.groups), "groups share a label"


def with_another_start(case):
    """The same shares on other nodes where the start names nodes, and else other shares."""
    table = case.chances.table
    named = case.start.needs_nodes and case.start.exact
    other = np.roll(table, 1, 0) if named else (table + np.eye(len(table.T))[0]) / 2
    if (other == table).all():
        other = np.roll(table, 1, 1)
    return case._replace(chances=case.chances._replace(table=other))


def holds(tally, point, result):
    for name, value in result.quantities().items():
        tally.close(f"swept {name}", point[name], value, SOLVER)
    if isinstance(next(iter(getattr(result, "shares", [0]))), str):
        columns = [point[name].values for name in point if name.startswith("shares_")]
        for state, share in result.shares.items():
            nearest = min(columns, key=lambda column: abs(column - np.asarray(share)).max())
            tally.close(f"the swept share of {state!r}", nearest, share, SOLVER)


def plots(tally, case, result):
    """Each picture draws the result's numbers, and its labels can be set in type."""
    figure = Figure(figsize=(3, 2), dpi=30)

    def shows(plot, *curves):
        ax = plot(result, ax=figure.add_subplot())
        drawn = [np.asarray(line.get_ydata(), float) for line in ax.lines]
        for curve in curves:
            curve = np.mean(curve, 0) if np.ndim(curve) == 2 else np.asarray(curve)
            alike = (line for line in drawn if line.shape == curve.shape)
            nearest = min(alike, key=lambda line: abs(line - curve).max())
            tally.close(f"plot.{plot.__name__}", nearest, curve, ROUNDING)
        return ax

    in_time = getattr(result, "ts", None) is not None
    if in_time:
        shows(jb.plot.series, result.density)
    if in_time and isinstance(result, ResultByState):
        shows(jb.plot.shares, *result.shares.values())
    if in_time and np.ndim(result.density) == 2:
        shows(jb.plot.paths, result.density[0])
    if case.groups and isinstance(result, ResultByState):
        by_group = np.asarray(result.by_group)
        ax = shows(jb.plot.groups, *(by_group.T if in_time else [by_group]))
        assert in_time or len(set(ax.lines[0].get_xdata())) == len(case.groups), "groups overlap"
        colours = shows(jb.plot.network).collections[-1].get_array()
        last = np.atleast_2d(by_group)[-1][case.group_places][case.group_of]
        tally.close("plot.network", colours, np.sort(last))
    if isinstance(result, Result) and hasattr(result, "branches"):
        assert shows(jb.plot.bifurcation).lines
    figure.draw_without_rendering()
