"""A Gauss–Newton step from products with the Jacobian alone."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxbin.fitting.search import Points, Vector


def movements(
    push: Callable[[Vector], Points],
    pull: Callable[[Points], Vector],
    residuals: Points,
    gradient: Vector,
    damping: Vector,
    count: int,
) -> Iterator[float]:
    """|J·s| for the step s with the least |r + J·s|² + Σ damping·s², in 1 to `count` directions.

    `push` is J, `pull` is Jᵀ and `gradient` is Jᵀ·r. Each new direction is the gradient that the
    last step leaves. These are the steps of conjugate gradients, but rounding does not delay them.
    """
    directions, pushed = np.empty((gradient.size, 0)), np.empty((residuals.size, 0))
    target = np.append(-residuals, np.zeros(gradient.size))
    for left in reversed(range(count)):
        for _ in range(2):  # once is not enough where most of it cancels
            gradient = gradient - directions @ (gradient @ directions)
        if not (length := np.linalg.norm(gradient)):
            return
        directions = np.column_stack([directions, gradient / length])
        pushed = np.column_stack([pushed, push(gradient / length)])
        matrix = np.vstack([pushed, np.sqrt(damping)[:, None] * directions])
        amounts = np.linalg.lstsq(matrix, target)[0]
        yield float(np.linalg.norm(pushed @ amounts))
        if left:
            gradient = pull(residuals + pushed @ amounts) + damping * (directions @ amounts)
