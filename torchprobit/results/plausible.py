"""Draws of the parameters from the estimates' sampling distribution, for multiple imputation."""

from collections.abc import Iterator

import numpy as np
import torch

from torchprobit.errors import ProbitError
from torchprobit.model import Parameters
from torchprobit.prediction.rows import Rows
from torchprobit.results.questions import Questions

#: A guard: the most consecutive draws that may fall outside the model before that is an error.
MOST_FAILURES = 1000


def plausible_parameters(result: Questions, rows: Rows, generator: torch.Generator) -> Iterator[Parameters]:
    """Normal draws around the estimates, skipping any that are outside the model. A parameter with no standard error
    stays fixed.
    """
    if result.bse.isna().all():
        raise ProbitError("Imputation needs the estimates' standard errors, and this fit has none.")
    params, spread = result._for_answers
    sigma = result._fitted_sigma()
    spread = spread or result._spread()
    failures = 0
    root = spread.root().whole()
    no_responses = rows.observations(np.full(len(rows.coding.responses), np.nan))
    centre = sigma.coordinates(params)
    while failures < MOST_FAILURES:
        noise = torch.randn(root.shape[1], generator=generator, dtype=root.dtype, device=root.device)
        move = sigma.moved_by(result.params, (root @ noise).numpy() * ~spread.is_open)
        point = sigma.space.unpack(centre + move)
        failures += 1
        if (no_responses._positives(point.locations()) > 0).all() and sigma.is_valid(point):
            failures = 0
            yield point
    raise ProbitError("The estimates are too near the edge of the model to impute from. See the fit's warnings.")
