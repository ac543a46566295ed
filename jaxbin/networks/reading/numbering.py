"""From two columns of labels to edges between positions."""

import numpy as np
import pandas as pd

from jaxbin.io.body import as_text
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import Edges
from jaxbin.networks.reading.labels import name_nodes, tidy
from jaxbin.networks.reading.options import Options

_MOST_GAPS = 4  # unused integers for each row, in a table that is indexed by label


def numbered_edges(text: Text, sources: np.ndarray, targets: np.ndarray, options: Options) -> Edges:
    """The edges between two columns of a `Body`."""
    are_integers = options.labels != "text" and object not in (sources.dtype, targets.dtype)
    if are_integers and options.sorts_nodes and (edges := _by_table(sources, targets)):
        return edges
    ends = [sources, targets] if are_integers else [as_text(sources), as_text(targets)]
    codes, spellings = pd.factorize(np.column_stack(ends).ravel())
    labels = spellings.tolist()
    if not are_integers:
        named = name_nodes(text, list(map(tidy, labels)), options.labels)
        positions = {label: i for i, label in enumerate(dict.fromkeys(named))}
        merged = np.fromiter(map(positions.__getitem__, named), np.int32, len(named))
        codes, labels = merged[codes], list(positions)
    return Edges(codes[::2].astype(np.int32), codes[1::2].astype(np.int32), labels)


def _by_table(sources: np.ndarray, targets: np.ndarray) -> Edges | None:
    """Small integers need no hashing, which for a million nodes costs as much as parsing does."""
    if not sources.size or min(sources.min(), targets.min()) < 0:
        return None
    if (size := int(max(sources.max(), targets.max())) + 1) > _MOST_GAPS * sources.size:
        return None
    occurs = np.zeros(size, bool)
    occurs[sources] = occurs[targets] = True
    positions = occurs.cumsum(dtype=np.int32) - 1
    return Edges(positions[sources], positions[targets], np.flatnonzero(occurs).tolist())
