import json
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import networkx as nx
import numpy as np
import pytest
import xarray as xr

import jaxbin as jb
from jaxbin.cli.arguments import Parser, network_of
from jaxbin.cli.main import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(capsys, line):
    status = main(line.split())
    captured = capsys.readouterr()
    assert status == 0, captured.err
    return captured.out


@pytest.mark.slow
def test_compare_on_a_file(capsys):
    graph = nx.circulant_graph(300, [1, 2])
    nx.write_edgelist(graph, "$ring_$.txt", data=False)
    line = "compare NoisyVoter noise=0.5 --network $ring_$.txt --time 2"
    data = json.loads(run(capsys, f"{line} --json"))
    assert data["network"]["clustering"] == pytest.approx(nx.transitivity(graph))
    assert data["network"]["assortativity"] is None
    # On any regular graph the noisy voter's density relaxes at twice the noise.
    exact = 0.5 - 0.45 * np.exp(-np.array(data["ts"]))
    assert list(data["closures"]) == ["ame", "pa", "hmf", "mf"]
    for found in data["closures"].values():
        np.testing.assert_allclose(found["density"], exact, atol=1e-4)
    measured = data["simulation"]
    assert (abs(measured["density"] - exact) < 4 * np.array(measured["density_error"])).all()
    assert matplotlib.image.imread(data["picture"]).std() > 0
    assert list(data["groups"]) == ["by degree", "by node"]
    for name, found in data["groups"].items():
        np.testing.assert_allclose(found["density"], exact, atol=1e-4)
        assert data["misses"][name] == pytest.approx(
            abs(measured["density"] - exact).max(), abs=1e-4
        )
    # The triangles do no harm to this model, and do to an epidemic.
    table = run(capsys, line)
    assert "agrees with the simulation" in table
    assert "clustering is" not in table
    table = run(capsys, "compare SIS infection=0.6 --network $ring_$.txt --time 8")
    assert "is unreliable here" in table
    assert "Groups do not mend that" in table
    assert "Likely causes:\n  - clustering is 0.500" in table


def test_critical(capsys):
    line = "critical Glauber temperature coupling=2 --bracket 1 20 --degrees regular:4 --closure mf"
    found = json.loads(run(capsys, f"{line} --json --plot diagram.png"))
    assert (found["kind"], found["value"]) == ("pitchfork", pytest.approx(8))
    assert matplotlib.image.imread("diagram.png").std() > 0


def test_sweep_and_then_fit_its_file(capsys):
    network = "--degrees regular:4"
    options = "--set initial=0.5 --set closure=mf --output sis.nc"
    run(capsys, f"sweep steady_state SIS recovery=0.8 {network} --over infection=0.5:1:6 {options}")
    data = xr.load_dataset("sis.nc")
    np.testing.assert_allclose(data.density, 1 - 0.2 / data.infection, atol=1e-10)
    options = "--data sis.nc --free recovery --initial 0.5 --set closure=mf --json"
    found = json.loads(run(capsys, f"fit SIS infection=1 {network} {options}"))
    assert found["values"]["recovery"] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compre", "Did you mean 'compare'"),
        ("compare sis infection=1", "Did you mean 'SIS'"),
        ("compare SIS infecton=1", "Did you mean 'infection'"),
        ("compare SIS", "needs infection=VALUE"),
        ("compare SIS 0.4", "Expected name=value"),
        ("compare SIS infection=1 infection=2", "given twice"),
        ("compare SIS infection=-1", "at least 0"),
        ("compare SIS infection=high", "real number"),
        ("compare --netwrok a", "Did you mean '--network'"),
        ("compare --network absent.gml", "absent.gml"),
        ("compare --degrees poisson:a,b,c", "poisson:MEAN"),
        ("compare --degrees regular:3 --size 101", "101"),
        ("compare --output no/such/folder.png", "folder that exists"),
        ("critical SIS infection", "--bracket"),
        ("fit --data a.csv --critical temperature", "needs --kind"),
        ("fit SIS infection=1 --data a.csv --free infection --initial 0.1", "--degrees"),
        ("fit SIS --data a --free infection --initial 0.1 --counts 0,1", "needs --population"),
        ("fit SIS --data a --free infection --initial 0.1 --reported 1", "not take --reported"),
    ],
)
def test_bad_input_is_one_line(capsys, line, message):
    assert main(line.split()) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error


def test_a_header_that_claims_too_much_ends_the_process_cleanly(tmp_path):
    (tmp_path / "huge.net").write_text("*Vertices 1000000000000\n*Edges\n1 2\n")
    command = [sys.executable, "-m", "jaxbin", "compare", "--network", "huge.net"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1


def test_version(capsys):
    assert run(capsys, "--version") == f"jaxbin {jb.__version__}\n"


def test_critical_prints_the_value_to_eight_digits(capsys):
    line = "critical Glauber temperature --bracket 1 20 --degrees regular:4"
    assert f" {2 / np.log(2):.8g}\n" in run(capsys, line)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME names the folder on Linux")
def test_the_command_keeps_its_programs_in_the_users_cache_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXBIN_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    line = "sweep solve SIS --degrees regular:3 --over infection=1 --set initial=0.1 --set ts=0,1"
    command = [sys.executable, "-m", "jaxbin", *line.split(), "--output", "sis.nc"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert list((tmp_path / "cache" / "jaxbin" / "compiled").glob("*.program"))


@pytest.mark.parametrize(
    ("words", "weights"),
    [("--links a.csv", [2, 3]), ("--network a.csv --read weight=mins", [5, 7])],
)
def test_the_commands_read_links(words, weights):
    Path("a.csv").write_text("i,j,weight,mins\n1,2,2,5\n2,3,3,7\n")
    (parser := Parser()).add_problem()
    with pytest.warns(UserWarning, match="Left unused"):
        assert network_of(parser.read(words.split())).table.weight.tolist() == weights


@pytest.mark.slow
def test_every_command_runs_on_links(capsys):
    """With the weight 2 on a ring of degree 4, the mean field of SIS sets in at 1/8."""
    pairs = nx.to_pandas_edgelist(nx.circulant_graph(30, [1, 2]))
    pairs.assign(weight=2).to_csv("ring.csv", index=False)
    line = "critical SIS infection --bracket 0.05 0.3 --links ring.csv --json"
    assert json.loads(run(capsys, f"{line} --closure mf"))["value"] == pytest.approx(1 / 8)
    assert json.loads(run(capsys, line))["value"] > 1 / 8
    data = json.loads(run(capsys, "compare SIS infection=0.5 --links ring.csv --json"))
    assert list(data["misses"]) == ["pa by node", "mf by node"]
    assert data["groups"]["mf by node"]["density"][-1] == pytest.approx(0.75, abs=1e-3)
    assert "pa by node" in run(capsys, "compare SIR infection=0.5 --links ring.csv")
    Path("data.csv").write_text("place,t,density\nx,20,0.75\nx,21,0.75\nx,22,\ny,20,0.1\n")
    line = "fit SIS infection=1 --links ring.csv --data data.csv --free infection --initial 0.5"
    line += " --set closure=mf --set where={'place':'x'} --set skip_missing=true --json"
    assert json.loads(run(capsys, line))["values"]["infection"] == pytest.approx(0.5, rel=1e-4)
    pairs.assign(t=pairs.index % 2).to_csv("timed.csv", index=False)
    timed = "--links timed.csv --read duration=1 --read period=2"
    assert "failed" in run(capsys, f"compare SIS infection=1 {timed}")
    line = f"sweep simulate SI {timed} --over infection=0,50 --set ts=[9] --set initial=0.5"
    run(capsys, f"{line} --set seed=0 --output out.nc")
    assert xr.load_dataset("out.nc").density.sel(infection=50).min() == 1
