"""The options that name a file of a network, and say how to read it."""

from __future__ import annotations

import argparse
import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jaxbin as jb

if TYPE_CHECKING:
    import networkx as nx


class AsLinks(argparse.Action):
    """--links FILE is --network FILE, with all that the file says of its links."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        given: argparse.Namespace,
        path: str | Sequence[object] | None,
        option: str | None = None,
    ) -> None:
        given.network, given.links = path, True


def network_in(path: str, as_links: bool, options: Mapping[str, object]) -> nx.Graph | jb.Links:
    """The graph; or the `Links`, if they or any of their options were asked for."""
    bare, whole = (inspect.signature(f).parameters.keys() for f in (jb.read_network, jb.read_links))
    read = jb.read_links if as_links or options.keys() & (whole - bare) else jb.read_network
    return read(path, **options)  # type: ignore[arg-type]
