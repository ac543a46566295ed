"""Run the notebooks and save their outputs. With --quick, run them small and save nothing."""

import argparse
import concurrent.futures
import os
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat


def _is_progress(text: str) -> bool:
    """Progress bars are of no use once they have ended, and nor is tqdm's wish for widgets."""
    return "\r" in text or "IProgress not found" in text


def run(path: Path, save: bool) -> str:
    start, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [out for out in cell.outputs if not _is_progress(out.get("text", ""))]
    if save:
        nbformat.write(notebook, path)
    return f"{path.name}: {time.perf_counter() - start:.0f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    os.environ["JAXBIN_QUICK"] = "1" if given.quick else ""
    os.environ.pop("MPLBACKEND", None)
    paths = given.paths or sorted(Path(__file__).parent.glob("*.ipynb"))
    with (
        tempfile.TemporaryDirectory() as cache,
        concurrent.futures.ProcessPoolExecutor(2 if given.quick else 1) as pool,
    ):
        # Quick runs share their programs. A full one compiles its own, to take a reader's time.
        if given.quick:
            os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
            os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        for line in pool.map(run, paths, [not given.quick] * len(paths)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
