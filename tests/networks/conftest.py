import warnings

import pytest

import jaxbin as jb


@pytest.fixture
def write(tmp_path):
    def write(content, name="net.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """The graph in some contents, and the text of its warnings, of which one at most is routine."""

    def read(content, name="net.txt", **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            graph = jb.read_network(write(content, name), **options)
        assert sum(warning.category is not jb.AmbiguousFileWarning for warning in caught) <= 1
        return graph, "".join(str(warning.message) for warning in caught)

    return read
