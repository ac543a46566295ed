"""Degree distributions."""

from __future__ import annotations

import math
from collections.abc import Iterable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbin.core import checks
from jaxbin.core.limits import MAX_DEGREE
from jaxbin.core.notices import for_this_output
from jaxbin.core.types import Numbers
from jaxbin.networks.groups import Groups
from jaxbin.networks.links import Links
from jaxbin.networks.types import Graph

_POISSON_TAIL = 1e-12
_VALID_WEIGHTS = "probabilities must be finite and not negative, and at least one must be positive"


class Degrees(eqx.Module):
    """A degree distribution P_k. It stands for large random networks with these degrees.

    The theory is differentiable in the probabilities. The degrees fix the size of its arrays, so
    `jit`, `vmap` and `grad` cannot vary them.

    Args:
        degrees: The degrees that occur, each once and in any order.
        probabilities: A weight for each, such as a probability or a count. The weights are
            normalised. Degrees of weight 0 are dropped, unless `jit`, `vmap` or `grad` is varying
            the weights.

    Attributes:
        probabilities: The normalised P_k, in the order of `degrees`.

    Example:
        >>> import jaxbin as jb
        >>> net = jb.Degrees([2, 10], [900, 100])
        >>> print(net.degrees, net.probabilities, f"{net.mean:.1f}")
        [ 2 10] [0.9 0.1] 2.8
    """

    _degrees: tuple[int, ...] = eqx.field(static=True)
    probabilities: Float[Array, " classes"]

    def __init__(self, degrees: Numbers, probabilities: Numbers) -> None:
        ks = _whole_degrees("degrees", degrees)
        weights = checks.floats("probabilities", probabilities)
        if weights.shape != ks.shape:
            raise ValueError(
                f"probabilities must have one entry for each of the {ks.size} degrees, "
                f"not shape {weights.shape}."
            )
        ks, order, counts = np.unique(ks, return_index=True, return_counts=True)
        if counts.max() > 1:
            raise ValueError(
                f"degrees lists {ks[counts.argmax()]} more than once. For the degree of each node, "
                "use Degrees.from_sequence."
            )
        valid, weights = (
            checks.in_range(weights, 0, math.inf).all() & (weights.max() > 0),
            weights[order],
        )
        if checks.is_traced(weights):  # `as_degrees` reports it, or leaves that to a status
            weights = jax.numpy.where(valid, weights, np.nan)
        else:
            checks.require(weights, valid, f"{_VALID_WEIGHTS}.")
            ks, weights = ks[weights > 0], weights[weights > 0]
            # Scaling by a power of two is exact, and keeps the sum of huge weights finite.
            weights = np.ldexp(weights, -np.frexp(weights.max())[1])
        self._degrees = tuple(ks.tolist())
        with jax.ensure_compile_time_eval():
            self.probabilities = jax.device_put(weights / weights.sum())

    @classmethod
    def regular(cls, k: int) -> "Degrees":
        """Give every node the same degree.

        Args:
            k: The degree.

        Returns:
            The distribution of random k-regular graphs.

        Example:
            >>> import jaxbin as jb
            >>> jb.Degrees.regular(4)
            Degrees(regular, k = 4)
        """
        return cls([checks.integer("k", k, 0, MAX_DEGREE)], [1.0])

    @classmethod
    def poisson(cls, mean: ArrayLike, k_max: int | None = None) -> "Degrees":
        """Give the nodes Poisson degrees, as in an Erdős–Rényi graph.

        Args:
            mean: The mean degree, before the tail is cut.
            k_max: The largest degree. By default the cut leaves out less than 1e-12 of the nodes.
                You must give it if `jit` or `vmap` varies the mean.

        Returns:
            The distribution on the degrees 0 to `k_max`.

        Example:
            >>> import jaxbin as jb
            >>> net = jb.Degrees.poisson(4.0)
            >>> print(net.degrees[-1], f"{net.mean:.3f}")
            25 4.000
        """
        from scipy.special import gammaln, pdtrc

        check = checks.number if k_max is None else checks.number_or_nan
        mean = check("mean", mean, 0, MAX_DEGREE / 2, strict=True)
        if k_max is None:
            known = jax.lax.stop_gradient(mean) if checks.is_traced(mean) else mean
            if checks.is_traced(known):
                raise TypeError("Under jit or vmap Degrees.poisson needs k_max, which sets shapes.")
            centre = float(np.asarray(known))
            candidates = np.arange(int(centre), int(centre + 10 * math.sqrt(centre) + 30))
            k_max = int(candidates[np.argmax(pdtrc(candidates, centre) < _POISSON_TAIL)])
        ks = np.arange(checks.integer("k_max", k_max, 0, MAX_DEGREE) + 1)
        return cls._from_logarithms(ks, ks * checks.numpy_for(mean).log(mean) - gammaln(ks + 1))

    @classmethod
    def power_law(cls, exponent: ArrayLike, k_min: int, k_max: int) -> "Degrees":
        """Give the nodes scale-free degrees, with P_k ∝ k^(−exponent).

        Args:
            exponent: The exponent, such as 2.5.
            k_min: The smallest degree, at least 1.
            k_max: The largest degree.

        Returns:
            The distribution on the degrees `k_min` to `k_max`, both included.

        Example:
            >>> import jaxbin as jb
            >>> print(f"{jb.Degrees.power_law(2.5, 2, 50).mean:.2f}")
            3.92
        """
        exponent = checks.number_or_nan("exponent", exponent)
        k_min = checks.integer("k_min", k_min, 1, MAX_DEGREE)
        ks = np.arange(k_min, checks.integer("k_max", k_max, k_min, MAX_DEGREE) + 1)
        return cls._from_logarithms(ks, -exponent * np.log(ks))

    @classmethod
    def from_sequence(cls, seq: Iterable[int] | ArrayLike) -> "Degrees":
        """Count the degrees in a list.

        Args:
            seq: The degree of each node.

        Returns:
            Their distribution.

        Example:
            >>> import jaxbin as jb
            >>> print(jb.Degrees.from_sequence([1, 2, 2, 3]).probabilities)
            [0.25 0.5  0.25]
        """
        if isinstance(seq, dict):
            raise TypeError("seq must list the degree of each node; for a dict pass its values().")
        if hasattr(seq, "__iter__") and not hasattr(seq, "shape"):
            seq = list(seq)
        return cls(*np.unique(_whole_degrees("seq", seq), return_counts=True))

    @classmethod
    def from_graph(cls, graph: Graph) -> "Degrees":
        """Count the degrees in a graph.

        Args:
            graph: A graph of networkx, igraph or graph-tool, a DataFrame of edges, or a sparse
                adjacency matrix. Directions, weights, self-loops and repeated edges are dropped,
                with a warning.

        Returns:
            The distribution of its degrees.

        Example:
            >>> import jaxbin as jb
            >>> import networkx as nx
            >>> print(jb.Degrees.from_graph(nx.star_graph(3)).probabilities)
            [0.75 0.25]
        """
        # This loads networkx and scipy.sparse, which the other ways to make Degrees do without.
        from jaxbin.networks.adjacency import degree_sequence

        return cls.from_sequence(degree_sequence(graph))

    @classmethod
    def _from_logarithms(cls, ks: np.ndarray, logarithms: Array | np.ndarray) -> "Degrees":
        return cls(ks, checks.numpy_for(logarithms).exp(logarithms - logarithms.max()))

    @property
    def degrees(self) -> Int[np.ndarray, " classes"]:
        """The degrees that occur, in increasing order."""
        return np.array(self._degrees)

    @property
    def mean(self) -> Float[Array, ""]:
        """The mean degree ⟨k⟩."""
        return self.moment(1)

    def moment(self, order: float) -> Float[Array, ""]:
        """Average a power of the degree.

        Args:
            order: The power.

        Returns:
            The moment ⟨k^order⟩.

        Example:
            >>> import jaxbin as jb
            >>> print(jb.Degrees([1, 3], [0.5, 0.5]).moment(2))
            5.0
        """
        return self.probabilities @ self.degrees.astype(float) ** order / self.probabilities.sum(-1)

    def __repr__(self) -> str:
        ks = self.degrees
        if ks.size == 1:
            return f"Degrees(regular, k = {ks[0]})"
        text = f"{ks.size} degrees from {ks[0]} to {ks[-1]}"
        if not checks.is_traced(self) and np.ndim(self.probabilities) == 1:
            weights = np.asarray(self.probabilities)
            text += f", ⟨k⟩ = {weights @ ks:.4g}, ⟨k²⟩ = {weights @ ks**2.0:.4g}"
        return for_this_output(f"Degrees({text})")


Network = Degrees | Groups | Links | Graph


def as_degrees(network: Network) -> Degrees:
    """The degree distribution of a network, for a theory that knows nothing else of it."""
    if isinstance(network, Groups):
        raise ValueError(
            "This theory knows only the degrees, and would ignore the Groups. Pass the graph "
            "itself, or use solve with a model from jaxbin.models."
        )
    if not isinstance(network, Degrees):
        return Degrees.from_graph(network)  # type: ignore[arg-type]
    if not checks.is_traced(network):
        return network
    message = f"The Degrees are not valid: {_VALID_WEIGHTS}; a Poisson mean must be above 0."
    return checks.require(network, jax.numpy.isfinite(network.probabilities).all(), message)


def _whole_degrees(name: str, values: object) -> np.ndarray:
    if checks.is_traced(values):
        raise TypeError(f"{name} set the size of arrays, so jit, vmap and grad cannot vary them.")
    ks = checks.floats(name, values)
    if ks.ndim != 1 or ks.size == 0:
        raise ValueError(f"{name} must be a non-empty list of degrees, not shape {ks.shape}.")
    wrong = ks[~checks.in_range(ks, 0, MAX_DEGREE) | (ks != np.floor(ks))]
    if wrong.size:
        raise ValueError(
            f"{name} must hold whole numbers from 0 to {MAX_DEGREE:,}, not {wrong[0]:g}."
        )
    return ks.astype(np.int64)
