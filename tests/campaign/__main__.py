"""Run the campaign, and list each request that failed or gave a wrong value."""

import argparse
import collections
import concurrent.futures
import multiprocessing
import os

from tqdm import tqdm

from tests.campaign import analyses, attempt, transitions


def usual_count(trial):
    if trial is transitions.ising_on_real_networks:
        return 20  # a wide bracket on a network with hubs takes minutes
    return 80 if trial in transitions.TRIALS else 10


def main():
    trials = {trial.__name__: trial for trial in (*transitions.TRIALS, *analyses.TRIALS)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=trials, metavar="KIND", help=", ".join(trials))
    parser.add_argument("--count", type=int, help="requests of each kind (default: 10 to 80)")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given = parser.parse_args()
    requests = [
        (trials[name], given.first + index)
        for name in given.only or trials
        for index in range(given.count or usual_count(trials[name]))
    ]
    done, failed = collections.Counter(), collections.Counter()
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(min(os.cpu_count(), 4), context) as pool:
        outcomes = pool.map(attempt, *zip(*requests, strict=True), chunksize=5)
        for (trial, _), outcome in zip(tqdm(requests), outcomes, strict=True):
            done[trial.__name__] += 1
            if outcome:
                failed[trial.__name__] += 1
                tqdm.write(outcome)
    for name, count in done.items():
        print(f"{name:<24}{count - failed[name]:>4} of {count} right")
    return bool(failed)


if __name__ == "__main__":
    raise SystemExit(main())
