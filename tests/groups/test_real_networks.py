import warnings
from pathlib import Path

import pytest

import jaxbin as jb
from benchmarks import groups

FOLDER = Path(__file__).parents[3] / "shared" / "networks"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the real networks are absent")


@pytest.mark.slow
def test_a_row_of_the_table_of_misses():
    """The values are those of an independent implementation."""
    graph = groups.read(FOLDER, "CA-GrQc")
    model, initial = groups.epidemics(graph)[0]
    assert groups.misses(model, graph, initial) == pytest.approx([0.059, 0.023, 0.006], abs=0.005)


def test_polblogs_by_leaning():
    with warnings.catch_warnings(action="ignore"):
        graph = jb.read_network(FOLDER / "polblogs.gml", attributes=True)
    assert jb.Groups(graph, by="value").sizes.tolist() == [758, 732]
