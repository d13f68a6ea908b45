"""Few rows average out little of the observed information's noise, so it is averaged over further passes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprobit.inference.degeneracy import invert
from torchprobit.inference.survey import Survey
from torchprobit.model import Observations

#: Up to these many rows, at most these many passes and particle coordinates go to it.
FEW_ROWS, MOST_PASSES, SPARE_COORDINATES = 500, 24, 5_000_000


def steadied(
    observed: Tensor, again: Callable[[], Survey], observations: Observations, n_particles: int, precision: float
) -> Tensor:
    """The mean `[D, D]` of `observed` and enough more to bring the standard errors' noise within `precision`."""
    if (n_rows := observations.total_rows()) > FEW_ROWS:
        return observed
    draws = [observed]
    for _ in range(min(MOST_PASSES, SPARE_COORDINATES // (n_rows * n_particles * observations.design.n_outcomes))):
        another = again().observed
        assert another is not None
        draws.append(another)
        covariance, _ = invert(torch.stack(draws).mean(0))
        if covariance is not None and len(draws) >= 4:
            # To first order, each draw's relative effect on the standard errors.
            effects = (covariance @ torch.stack(draws) * covariance).sum(2) / covariance.diagonal() / 2
            if effects.std(0).max() < precision / 2 * math.sqrt(len(draws)):
                break
    return torch.stack(draws).mean(0)
