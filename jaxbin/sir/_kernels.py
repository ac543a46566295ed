"""The exact process, compiled by numba. It shares no code with the theory."""

import math

import numpy as np

from jaxbin.simulation.jit import inlined, kernel
from jaxbin.simulation.rng import below, exponential, uniform
from jaxbin.simulation.runs import interrupted, report


@kernel
def sample_final_sizes(
    generator: np.random.Generator,
    strength: float,
    degrees: np.ndarray,
    susceptible: np.ndarray,
    infected: np.ndarray,
    sizes: np.ndarray,
    signal: np.ndarray,
) -> None:
    """The number ever infected in each run, a generation at a time. `strength` is β/(γN).

    Only the total infectious time of a generation matters to who escapes it, so a generation
    costs one gamma and one binomial number for each degree, however many people it has.
    """
    for run in range(sizes.size):
        present = _present(susceptible[run], infected[run])
        k, left, newest = degrees[present], susceptible[run][present], infected[run][present]
        total, active = 0, True
        while active and not interrupted(signal):
            pressure, active = 0.0, False
            for c in range(k.size):
                if newest[c]:
                    total += newest[c]
                    pressure += strength * k[c] * generator.standard_gamma(float(newest[c]))
            for c in range(k.size):
                chance = -math.expm1(-k[c] * pressure) if k[c] else 0.0
                newest[c] = generator.binomial(left[c], chance)
                left[c] -= newest[c]
                active |= newest[c] > 0
        sizes[run] = total
        report(signal, 1.0)


@kernel
def sample_paths(
    rngs: np.ndarray,
    contact: float,
    recovery: float,
    degrees: np.ndarray,
    susceptible: np.ndarray,
    infected: np.ndarray,
    ts: np.ndarray,
    paths: np.ndarray,
    signal: np.ndarray,
) -> None:
    """Gillespie's algorithm, with `contact` = β/N. An event costs the log of the number of degrees.

    `paths[run]` gets rows of counts: S, I, Σ k I_k, and then each I_k if it has room for them.
    All totals are integers, so none can drift.
    """
    for run in range(paths.shape[0]):
        rng, path = rngs[run].copy(), paths[run]
        present = _present(susceptible[run], infected[run])
        k, left, cases = degrees[present], susceptible[run][present], infected[run][present]
        targets, infectives = _sum_tree(k * left), _sum_tree(cases)
        healthy, links, t, saved = left.sum(), (k * cases).sum(), 0.0, 0
        while not interrupted(signal):
            infection = contact * links * targets[1]
            total = infection + recovery * infectives[1]
            t = t + exponential(rng) / total if total > 0 else math.inf
            while saved < ts.size and ts[saved] < t:
                path[0, saved], path[1, saved], path[2, saved] = healthy, infectives[1], links
                for c in range(k.size if path.shape[0] > 3 else 0):
                    path[3 + present[c], saved] = infectives[infectives.size // 2 + c]
                saved += 1
                report(signal, 1 / ts.size)
            if saved == ts.size:
                break
            if uniform(rng) * total < infection:
                c, change = _pick(targets, rng), 1
                _add(targets, c, -k[c])
                healthy -= 1
            else:
                c, change = _pick(infectives, rng), -1
            _add(infectives, c, change)
            links += change * k[c]


@kernel
def stopped(signal: np.ndarray) -> bool:
    """`interrupted`, for Python code between calls of the other kernels."""
    return interrupted(signal)


@kernel
def _present(susceptible: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """The classes that somebody is in: about a hundred, of a heavy tail's twenty thousand."""
    return np.nonzero(susceptible + infected)[0]


@kernel
def _sum_tree(weights: np.ndarray) -> np.ndarray:
    """Leaves in the second half, and the sum of nodes 2n and 2n + 1 at n: the total is at 1."""
    leaves = weights.size
    tree = np.zeros(2 * leaves, np.int64)
    for leaf in range(leaves):
        _add(tree, leaf, weights[leaf])
    return tree


@inlined
def _add(tree: np.ndarray, leaf: int, change: int) -> None:
    node = tree.size // 2 + leaf
    while node:
        tree[node] += change
        node >>= 1


@inlined
def _pick(tree: np.ndarray, rng: np.ndarray) -> int:
    """A leaf, in proportion to its weight."""
    leaves, node, mark = tree.size // 2, 1, below(rng, tree[1])
    while node < leaves:
        left = tree[2 * node]
        right = mark >= left
        mark -= left * right
        node = 2 * node + right
    return node - leaves
