"""The manual's table of the theory's misses, on real data where those are at hand."""

import re
from pathlib import Path

import pandas as pd
import pytest

import jaxbin as jb
from benchmarks.contacts import misses

ROOT = Path(__file__).parents[2]
EDGES = ROOT.parent / "shared" / "networks" / "got-edges.csv"


@pytest.mark.slow
@pytest.mark.skipif(not EDGES.exists(), reason="The real networks are absent.")
def test_a_row_of_the_manuals_table():
    page = (ROOT / "docs" / "links.md").read_text(encoding="utf-8")
    (row,) = re.findall(r"^\| Game of Thrones \|(.*)\|$", page, re.M)
    links = jb.Links(pd.read_csv(EDGES))
    found = [x for kind in (jb.models.SIS, jb.models.SIR) for x in misses(kind, links, 20_000)]
    # The standard error of a mean share over these runs is up to 0.002.
    assert found == pytest.approx(list(map(float, row.split("|"))), abs=0.008)
