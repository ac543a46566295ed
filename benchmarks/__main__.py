"""Run the benchmarks. With no case named, run all and rewrite docs/performance.md."""

import argparse
import os

from benchmarks import compiling, fresh, release, report, simulation, states, theory
from benchmarks.case import Row, Skipped


def main() -> None:
    # This process must leave room on a GPU for those that it starts.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    groups = (states, theory, simulation, compiling, release, fresh)
    cases = {case.__name__: case for group in groups for case in group.CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, metavar="CASE", help=", ".join(cases))
    chosen = parser.parse_args().only
    results, skipped = [], []
    for name in chosen or cases:
        try:
            found = cases[name]()
        except Skipped as reason:
            skipped.append(f"{name}, since {reason}")
            print(f"Skipped {skipped[-1]}", flush=True)
            continue
        results += found if isinstance(found, list) else [found]
        print(found, flush=True)
    rows = [result for result in results if isinstance(result, Row)]
    table = report.as_markdown(rows, [r for r in results if not isinstance(r, Row)], skipped)
    print(table)
    if not chosen:
        report.write(rows, table)


main()
