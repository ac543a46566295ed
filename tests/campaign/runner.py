"""Run the campaign, and list each request that failed or gave a wrong value."""

import argparse
import collections
import concurrent.futures
import contextlib
import itertools
import multiprocessing
import os
import time

from tqdm import tqdm

from tests.campaign import analyses, attempt, crossings, many_states, transitions

TRIALS = {
    trial.__name__: trial for trial in (*transitions.TRIALS, *many_states.TRIALS, *analyses.TRIALS)
}
CROSSINGS = {f"crossings.{name}": name for name in crossings.ANALYSES}
COLUMNS = ("compared", "refused", "failed", "numbers", "seconds")
REFUSALS = 6  # for each analysis


def batches(kind, first, count):
    """Lists of requests. The seeds in one list share their programs, and go to one worker."""
    if kind in CROSSINGS:
        analysis = crossings.ANALYSES[CROSSINGS[kind]]
        usual, together = analysis.stages * analysis.seeds, analysis.seeds
        yield [(kind, seed, True) for seed in range(first, first + min(count or usual, REFUSALS))]
    elif TRIALS[kind] is transitions.ising_on_real_networks:
        usual, together = 20, 5  # a wide bracket on a network with hubs takes minutes
    elif TRIALS[kind] in many_states.TRIALS:
        usual, together = 24, 24
    else:
        usual, together = 80 if TRIALS[kind] in transitions.TRIALS else 10, 5
    seeds = range(first, first + (count or usual))
    for _, some in itertools.groupby(seeds, lambda seed: seed // together):
        yield [(kind, seed, False) for seed in some]


def work(batch):
    """What to add to the table for a batch, and the texts of its faults."""
    counts, faults, began = collections.Counter(), [], time.process_time()
    for kind, seed, to_refuse in batch:
        if kind in TRIALS:
            outcome = crossings.Outcome([*filter(None, [attempt(TRIALS[kind], seed)])])
        else:
            outcome = (crossings.refuse if to_refuse else crossings.cross)(CROSSINGS[kind], seed)
        if outcome:
            counts["failed" if outcome.faults else "refused" if to_refuse else "compared"] += 1
            counts["numbers"] += outcome.numbers
            faults += outcome.faults
    counts["seconds"] = round(time.process_time() - began)
    return counts, faults


def row(kind, counts):
    return f"{kind:<34}" + "".join(f"{counts[column]:>11}" for column in COLUMNS)


def main():
    kinds = [*TRIALS, *CROSSINGS]
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*kinds, "crossings"]
    parser.add_argument(
        "--only", nargs="+", choices=choices, metavar="KIND", help=", ".join(choices)
    )
    parser.add_argument("--count", type=int, help="requests of each kind (default: 2 to 88)")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=min(os.cpu_count(), 4), help="processes")
    given = parser.parse_args()
    wanted = given.only or kinds
    kinds = [kind for name in wanted for kind in (CROSSINGS if name == "crossings" else [name])]
    todo = [batch for kind in kinds for batch in batches(kind, given.first, given.count)]
    total = collections.Counter()
    print(row("", dict(zip(COLUMNS, COLUMNS, strict=True))))
    with contextlib.ExitStack() as stack:
        each = map
        if given.workers > 1:
            context = multiprocessing.get_context("spawn")
            pool = concurrent.futures.ProcessPoolExecutor(given.workers, context)
            each = stack.enter_context(pool).map
        done = zip(tqdm(todo, disable=None), each(work, todo), strict=True)
        for kind, some in itertools.groupby(done, lambda pair: pair[0][0][0]):
            of_kind = collections.Counter()
            for _, (counts, faults) in some:
                of_kind += counts
                for fault in faults:
                    tqdm.write(fault)
            tqdm.write(row(kind, of_kind))
            total += of_kind
    print(row("all", total))
    return bool(total["failed"])
