"""A small sample of the random requests that `make campaign` makes."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxbin as jb
from tests.campaign import analyses, attempt, crossings, many_states, transitions
from tests.campaign.crossings import ANALYSES, INVARIANCES, draw
from tests.campaign.crossings.models import SCHEMES
from tests.campaign.crossings.networks import NETWORKS
from tests.campaign.crossings.starts import STARTS

SAMPLE = [
    (transitions.ising, 0),
    (transitions.ising_on_real_networks, 0),
    *[(transitions.ising_spinodal, seed) for seed in range(3)],
    *[(transitions.majority_vote, seed) for seed in range(2)],
    *[(transitions.q_voter, seed) for seed in range(4)],
    *[(transitions.q_voter_spinodal, seed) for seed in range(4)],
    *[(transitions.epidemic_threshold, seed) for seed in range(3)],
    *[(trial, 0) for trial in many_states.TRIALS],
    *[(analyses.steady_state, seed) for seed in range(3)],
    *[(analyses.stationary_fluctuations, seed) for seed in range(6)],
    *[(analyses.solve, seed) for seed in range(3)],
]


@pytest.mark.slow
@pytest.mark.parametrize(("trial", "seed"), SAMPLE, ids=lambda x: getattr(x, "__name__", x))
def test_a_random_request(trial, seed):
    assert attempt(trial, seed) is None


# Seeds of one stage stay in one test, so that one worker compiles their programs.
CROSSINGS = {
    "solve": (48, 49),
    "drift": (6,),
    "simulate": (0, 1, 2, 3),
    "measure": (1,),
    "cascade": (0,),
    "replicator": (0,),
}


@pytest.mark.parametrize("name", CROSSINGS)
def test_some_crossings(name):
    for seed in CROSSINGS[name]:
        outcome = crossings.cross(name, seed)
        assert not outcome.faults
        assert outcome.numbers


@pytest.mark.parametrize("name", [name for name in ANALYSES if name != "simulate"])
def test_a_crossing_that_the_table_refuses(name):
    assert not crossings.refuse(name, 0).faults


def test_a_crossing_notices_a_wrong_number(monkeypatch):
    def too_late(model, network, ts, **options):
        return jb.replicator(model, network, 1.001 * np.asarray(ts), **options)

    faulty = ANALYSES["replicator"]._replace(function=too_late, sweep=None)
    monkeypatch.setitem(ANALYSES, "replicator", faulty)
    (fault,) = crossings.cross("replicator", 0).faults
    assert "against SciPy" in fault


def test_the_crossings_draw_every_kind():
    cases, changes = [], set()
    for name, analysis in ANALYSES.items():
        for seed in range(analysis.stages * analysis.seeds):
            case, stage, rng = draw.supported(name, seed)
            cases.append(case)
            changes |= {change for change, _ in crossings.twins(rng, analysis, case, stage)}
    assert len(cases) >= 300
    assert changes >= set(INVARIANCES)
    tables = {"scheme_name": SCHEMES, "network_kind": NETWORKS, "start_kind": STARTS}
    for field, table in (tables | {"closure": draw.CLOSURES}).items():
        assert {getattr(case, field) for case in cases} == set(table)


@pytest.mark.slow
def test_the_command_runs_on_several_workers():
    options = ["--only", "crossings.replicator", "--count", "1", "--workers", "2"]
    command, root = [sys.executable, "-m", "tests.campaign", *options], Path(__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1].split()[:4] == ["all", "1", "1", "0"]
