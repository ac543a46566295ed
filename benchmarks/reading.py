"""`read_links` beside `pandas.read_csv`: `python -m benchmarks.reading FOLDER [PART ...]`.

The files are written into FOLDER, and removed again.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.case import run_parts
from benchmarks.process import python_process

_SETUP = """
import warnings, pandas as pd, jaxbin as jb
warnings.simplefilter("ignore")
jb.read_links
def cpu(read):
    start = time.process_time()
    read()
    return time.process_time() - start
"""


def _timed(title: str, path: Path, ours: str, theirs: str = "", reader: str = "read_links") -> None:
    """The best CPU time of two calls, and the growth of peak memory, each in a new process."""
    found = []
    for call in (f"jb.{reader}({str(path)!r}, {ours})", f"pd.read_csv({str(path)!r}, {theirs})"):
        with python_process(_SETUP) as run:
            before = run("0").gigabytes
            calls = [run(f"cpu(lambda: {call})") for _ in range(2)]
        found.append((min(timed.value for timed in calls), calls[0].gigabytes - before))
    (seconds, memory), (peer, _) = found
    size = path.stat().st_size / 2**30
    print(
        f"| {title} | {size:.2f} GB | {seconds:.1f} s | {peer:.1f} s | {seconds / peer:.1f} | "
        f"{memory:.2f} GB |",
        flush=True,
    )
    path.unlink()


def _contacts(rows: int, nodes: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    times = 1_600_000_000 + 20 * np.sort(rng.integers(rows // 100, size=rows))
    first, steps = rng.integers(nodes, size=rows), rng.integers(1, nodes, size=rows)
    return pd.DataFrame({"time": times, "i": first, "j": (first + steps) % nodes})


def numbers(folder: Path) -> None:
    """A time and two nodes between tabs, with no header."""
    path, options = folder / "contacts.tsv", "start=0, duration=20, origin='first'"
    for rows, nodes, columns in [
        (10**6, 10**4, "(1, 2)"),
        (10**7, 10**5, "(1, 2)"),
        (10**7, 10**5, None),
        (10**7, 10**6, "(1, 2)"),
    ]:
        _contacts(rows, nodes).to_csv(path, sep="\t", header=False, index=False)
        title = f"{rows:,} contacts, {nodes:,} nodes" + ", columns not given" * (not columns)
        _timed(title, path, f"columns={columns}, {options}", "sep='\\t', header=None")


def graphs(folder: Path) -> None:
    """`read_network`, on pairs of integers with mean degree 10."""
    path = folder / "pairs.tsv"
    for edges in (1_250_000, 5_000_000):
        _contacts(edges, edges // 5)[["i", "j"]].to_csv(path, sep="\t", header=False, index=False)
        title = f"`read_network`, {edges:,} edges, {edges // 5:,} nodes"
        _timed(title, path, "", "sep='\\t', header=None", reader="read_network")


def words(folder: Path) -> None:
    """A CSV file with a header, names, dates, weights and layers."""
    table, path, rng = _contacts(10**7, 10**5), folder / "contacts.csv", np.random.default_rng(1)
    names = np.array([f"person{n}" for n in range(10**5)], object)
    table.assign(
        time=pd.to_datetime(table.time, unit="s"),
        i=names[table.i],
        j=names[table.j],
        weight=rng.lognormal(size=len(table)).round(4),
        layer=np.array(["home", "school", "work"], object)[rng.integers(3, size=len(table))],
    ).to_csv(path, index=False)
    del table
    _timed("10,000,000 contacts with names, dates, weights and layers", path, "duration='20s'")


if __name__ == "__main__":
    run_parts(__doc__, numbers, words, graphs)
