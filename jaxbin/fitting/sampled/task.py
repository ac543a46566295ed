"""Any `Task` that a solve predicts, under `Exact`."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import PyTree

from jaxbin.core.notices import first_few
from jaxbin.fitting.errors import Estimator, Spread, Uncertainty
from jaxbin.fitting.objective import Objective
from jaxbin.fitting.parts import Task
from jaxbin.fitting.sampled.objective import BATCHES, SampledObjective, Slopes
from jaxbin.fitting.sampled.sampler import Sampler
from jaxbin.fitting.sandwich import student
from jaxbin.fitting.search import Method, Search, Trial, Vector

# More runs are needed if they add this many times the variance that the data give, or if so large a
# share of a difference is noise. The runs that are advised raise an error by a tenth.
_TOO_NOISY, _TOO_BLURRED, _ADVISED = 2.0, 0.25, 0.21


class SampledTask:
    """It searches in its own way, and adds the noise of the runs to the errors of the `task`."""

    measurement = None  # there is no closure to check

    def __init__(self, task: Task) -> None:
        assert task.measurement is not None
        observable, misfit, places = task.measurement
        self.unknowns, self._task = task.unknowns, task
        sampler = Sampler(observable, task.unknowns, places)
        self._objective = SampledObjective(task.unknowns, sampler, misfit)
        self._slopes: Slopes | None = None

    @property
    def default_method(self) -> Method:
        def method(search: Search) -> None:
            self._slopes = self._objective.minimise(search)

        return method

    def objective(self, with_jacobians: bool) -> Objective:
        if not with_jacobians:
            raise ValueError(
                "Under Exact a fit takes its own steps, which allow for the noise of the runs. "
                "Omit optimizer=, or give your optimiser jax.grad of a loss that calls solve."
            )
        return self._objective

    def spread(self, estimator: Estimator, best: Trial, values: Vector) -> Spread:
        slopes = self._slopes
        assert slopes is not None
        noise = self._objective.misfit.compare(best.prediction).weights[:, None] * slopes.noise
        of_data = self._task.spread(estimator._replace(noise=noise), best, values)
        moved = estimator.gain @ noise
        of_runs, runs = moved @ moved.T * student(BATCHES - 1), self._objective.sampler.exact.runs
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(
                estimator.blind, 0, of_runs.diagonal() / of_data.covariance.diagonal()
            )
        return of_data._replace(
            covariance=of_data.covariance + of_runs,
            assumption=f"{of_data.assumption}; and the noise of {runs:,} simulated runs",
            doubts=(
                *of_data.doubts,
                *self._doubts(np.nan_to_num(ratios, posinf=1e6), slopes, runs),
            ),
        )

    def finish(self, best: Trial, values: Vector, errors: Uncertainty) -> dict[str, PyTree]:
        return self._task.finish(best, values, errors)

    def _doubts(self, ratios: Vector, slopes: Slopes, runs: int) -> Iterator[str]:
        labels = self.unknowns.labels
        if (noisy := ratios > _TOO_NOISY).any():
            advised = float(f"{runs * ratios.max() / _ADVISED:.1g}")
            yield (
                f"More runs are needed: most of the error of {first_few(labels[noisy].tolist())} "
                f"is the noise of the {runs:,} runs. With about {advised:,.0f} it would be that of "
                "the data."
            )
        if (blurred := slopes.blur > _TOO_BLURRED).any():
            involved = (np.abs(slopes.axes[blurred]) > 0.3).any(0)
            yield (
                f"More runs are needed: {runs:,} can hardly tell the effect of "
                f"{first_few(labels[involved].tolist() or labels.tolist())} from their own noise, "
                "so the errors are unreliable. If more do not help, the data cannot determine it."
            )
