"""Pictures of SIR epidemics: paths, final sizes, and what the reduced models rest on."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbin import sir
from jaxbin.core import checks
from jaxbin.networks.degrees import as_degrees
from jaxbin.plot._style import axes, label_of, line_style, plain
from jaxbin.sir._distribution import FinalSizeDistribution
from jaxbin.sir._model import class_of
from jaxbin.sir._simulate import DiffusionSizes, Epidemics
from jaxbin.sir._solve import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "time": label_of("time"),
    "susceptible": "share susceptible",
    "infected": "share infected",
    "recovered": "share recovered",
    "theta": r"$\theta$",
    "lam": r"$\lambda$",
}
_DETERMINISTIC: dict[str, Any] = {
    "color": "black",
    "linestyle": "--",
    "linewidth": 1.8,
    "zorder": 3,
}


def sir_paths(
    *results: Epidemics | Solution,
    y: str = "infected",
    x: str = "time",
    above: float = 0.0,
    runs: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Results of `sir.simulate` as thin lines, and of `sir.solve` dashed.

    `x="theta", y="lam"` is the phase plane. Only runs that infect more than the share `above` are
    drawn, and only the first `runs` of those.
    """
    names = checks.choice("x", x, _LABELS), checks.choice("y", y, _LABELS)
    above = checks.number("above", above, 0, 1)
    runs = None if runs is None else checks.integer("runs", runs, 1)
    ax = axes(ax)
    for index, result in enumerate(_paths(results)):
        large = np.flatnonzero(1 - np.atleast_2d(result.susceptible)[:, -1] > above)
        shown = large[:runs] if isinstance(result, Epidemics) else [0]
        values = [result.ts if name == "time" else getattr(result, name) for name in names]
        xs, ys = (np.broadcast_to(v, np.atleast_2d(result.lam).shape) for v in values)
        _draw(ax, result, [(xs[run], ys[run]) for run in shown], index)
    ax.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
    return _with_legend(ax)


def final_sizes(
    *results: Any,
    labels: Sequence[str] | None = None,
    above: float | None = None,
    bins: int = 40,
    ax: "Axes | None" = None,
) -> "Axes":
    """Samples of `sir.final_sizes` as histograms, and `sir.final_size_distribution` as curves.

    Each area is the chance of an outbreak larger than `above`: by default a quarter of the first
    law's mean, or 0 without a law. That law also sets the area for a diffusion's samples.
    """
    if not results or (labels is not None and len(labels) != len(results)):
        raise ValueError("final_sizes needs at least one result, and labels one name for each.")
    laws = [result for result in results if isinstance(result, FinalSizeDistribution)]
    if above is None:
        above = float(laws[0].major_mean) / 4 if laws else 0.0
    above, bins = checks.number("above", above, 0, 1), checks.integer("bins", bins, 1)
    samples = [_sizes(r) for r in results if not isinstance(r, FinalSizeDistribution)]
    pooled = np.concatenate([np.empty(0), *samples])
    edges = np.histogram_bin_edges(pooled[pooled > above], bins)
    ax = axes(ax)
    for index, result in enumerate(results):
        if isinstance(result, FinalSizeDistribution):
            density, name = (1 - result.minor_share) * result.density, f"{result.level} law"
            shown = (result.sizes > above) & (density >= 1e-4 * density.max())
            artist: Any = ax.plot(result.sizes[shown], density[shown], **line_style(index))[0]
        else:
            reweighted = bool(laws) and isinstance(result, DiffusionSizes)
            major = np.asarray(result)[np.asarray(result) > above]
            area = 1 - float(laws[0].minor_share) if reweighted else major.size / len(result)
            heights = area * np.histogram(major, edges)[0] / (max(major.size, 1) * np.diff(edges))
            look: dict[str, Any] = line_style(index) | (
                {} if index else {"fill": True, "alpha": 0.3}
            )
            artist = ax.stairs(heights, edges, **look)
            name = "diffusion, reweighted" if reweighted else "sampled"
        artist.set_label(name if labels is None else plain(labels[index]))
    ax.set(xlabel="final size $r$", ylabel="probability density")
    return _with_legend(ax)


def sir_time_scales(*networks: Any, ax: "Axes | None" = None) -> "Axes":
    """ε against θ* for each network. The reduced model holds where ε is small."""
    thetas, ax = 1 - 0.7 * np.linspace(1, 0, 60) ** 3, axes(ax)
    for index, degrees in enumerate(map(as_degrees, networks)):
        models = (sir.SIR(float(sir.beta_for(theta, degrees))) for theta in thetas)
        ratios = [sir.time_scale_ratio(model, degrees) for model in models]
        ax.plot(thetas, ratios, label=f"$K$ = {degrees.degrees[-1]:,}", **line_style(index))
    ax.set(xlabel=r"$\theta^*$", ylabel=r"ratio of time scales $\epsilon$")
    return _with_legend(ax)


def sir_noise(model: sir.SIR, network: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The noise of θ over each part of the noise of λ, along the epidemic."""
    end = float(sir.final_theta(model, network))
    thetas = 1 - (1 - end) * np.linspace(0, 1, 201)[:-1] ** 3  # hubs go first, close to θ = 1
    f1, *others = sir.noise_terms(model, network, thetas)
    ax = axes(ax)
    for index, term in enumerate(others):
        ax.semilogy(thetas, f1 / term, label=f"$f_1/f_{index + 2}$", **line_style(index))
    ax.set(xlabel=_LABELS["theta"], ylabel="ratio of noise terms")
    return _with_legend(ax)


def sir_slow_surface(
    model: sir.SIR,
    network: Any,
    *results: Epidemics | Solution,
    degrees: tuple[int, int] = (1, 2),
    ax: "Axes | None" = None,
) -> "Axes":
    """Paths in θ and i_k at two `degrees`, over the slow surface. They need `by_degree=True`.

    `ax` must have `projection="3d"`.
    """
    network = as_degrees(network)
    first, second = (class_of(network, degree, "degrees") for degree in degrees)
    if any(result.infected_by_degree is None for result in _paths(results)):
        raise ValueError("sir_slow_surface needs results made with by_degree=True.")
    space: Any = _space() if ax is None else ax
    if space.name != "3d":
        raise ValueError("ax must be three-dimensional: make it with projection='3d'.")
    theta, lam = np.meshgrid(
        np.linspace(min(result.theta.min() for result in results), 1, 12),
        np.linspace(0, max(result.lam.max() for result in results), 8),
    )
    surface = np.asarray(sir.slow_surface(model, network, theta, lam))
    space.plot_wireframe(theta, surface[first], surface[second], color="0.55", linewidth=0.5)
    for index, result in enumerate(results):
        cases = np.moveaxis(np.asarray(result.infected_by_degree), -2, 0)
        rows = map(np.atleast_2d, (result.theta, cases[first], cases[second]))
        _draw(space, result, list(zip(*rows, strict=True)), index)
    names = [f"$i_{{{int(degree)}}}$" for degree in degrees]
    space.set(xlabel=_LABELS["theta"], ylabel=names[0], zlabel=names[1])
    space.locator_params(nbins=4)
    space.tick_params(axis="z", pad=8)
    space.zaxis.labelpad = 16
    space.grid(False)
    space.set_box_aspect(None, zoom=0.85)
    return _with_legend(space)


def _space() -> "Axes":
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(5.5, 4.5), layout="constrained").add_subplot(projection="3d")


def _paths(results: tuple[Any, ...]) -> tuple[Any, ...]:
    if not results or not all(isinstance(result, Epidemics | Solution) for result in results):
        raise TypeError("results must be one or more results of sir.simulate or sir.solve.")
    return results


def _sizes(result: Any) -> np.ndarray:
    sizes = checks.floats("A sample of final sizes", result)
    if sizes.ndim != 1 or sizes.size == 0 or not checks.in_range(sizes, 0, 1).all():
        raise ValueError("A sample of final sizes must be a list of shares in [0, 1].")
    return sizes


def _draw(ax: "Axes", result: Epidemics | Solution, curves: list[tuple], index: int) -> None:
    """One look and one entry in the legend for all the curves of a result."""
    look, label = _DETERMINISTIC, "deterministic"
    if isinstance(result, Epidemics):
        look, label = line_style(index) | {"linewidth": 0.8}, result.level
    for run, curve in enumerate(curves):
        ax.plot(*curve, label=None if run else label, **look)


def _with_legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax
