"""Run the benchmarks. With no option, rewrite the figures in the README and docs/performance.md."""

import argparse
import os

from benchmarks import (
    compiling,
    fresh,
    kept,
    links,
    release,
    report,
    simulation,
    states,
    theory,
    transitions,
)
from benchmarks.case import Row, Skipped


def main() -> None:
    # This process must leave room on a GPU for those that it starts.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    groups = (states, theory, transitions, simulation, links, compiling, kept, release, fresh)
    cases = {case.__name__: case for group in groups for case in group.CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, metavar="CASE", help=", ".join(cases))
    parser.add_argument("--release", action="store_true", help="compare with the first release")
    given, of_release = parser.parse_args(), [case.__name__ for case in release.CASES]
    chosen = (given.only or []) + of_release * given.release
    results, skipped = [], []
    for name in chosen or [name for name in cases if name not in of_release]:
        try:
            found = cases[name]()
        except Skipped as reason:
            skipped.append(f"{name}, since {reason}")
            print(f"Skipped {skipped[-1]}", flush=True)
            continue
        results += found if isinstance(found, list) else [found]
        print(found, flush=True)
    rows = [result for result in results if isinstance(result, Row)]
    figures = [result for result in results if not isinstance(result, Row)]
    print(report.against_targets(rows, figures))
    if not chosen:
        report.write(rows, figures, skipped)


main()
