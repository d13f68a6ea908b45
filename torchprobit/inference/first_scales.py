"""Where the scales of measured outcomes start, and whether the data determine them."""

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.middles import middles_of
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters

#: A scale below this share of its outcome's spread is rounding error.
LEAST_SCALE = 1e-11
#: A scale whose standard error is this many times its size is not determined by the data.
LARGEST_ERROR = 2.0


def by_least_squares(rows: Observations, point: Parameters) -> Parameters:
    """Start the measured outcomes' coefficients and scales by least squares on the middles of their cells."""
    assert rows.scales is not None

    def normal_equations(rows: Observations) -> list[Tensor]:
        middles, weights = middles_of(rows)
        return [rows.design.diagonal_gram(weights), rows.design.transposed(weights * middles), weights.sum(0)]

    def squares(rows: Observations) -> list[Tensor]:
        middles, weights = middles_of(rows)
        widths = (rows.upper - rows.lower).nan_to_num(0.0, 0.0, 0.0)
        return [(weights * ((middles - rows.design.means(beta)).square() + widths.square() / 12)).sum(0)]

    gram, right, counts = rows.summed(normal_equations)
    beta = torch.linalg.solve(gram + ((gram.diagonal() == 0) + 1e-14 * gram.diagonal()).diag(), right)
    owner = rows.scales.owner.expand(len(counts), -1)
    variances = rows.summed(squares)[0] @ owner / (counts @ owner)
    scales = variances.nan_to_num(1.0).sqrt().clamp(min=LEAST_SCALE / 2)
    return point.with_locations(torch.cat([beta, point.cuts(), scales]))


def require_scales(rows: Observations, scales: Tensor, variances: Tensor) -> None:
    """Refuse estimated scales `[S]` that are zero, or that their variances show to be undetermined."""
    assert rows.scales is not None
    n_points = rows.total(rows._points().sum(0).to(scales)) @ rows.scales.owner.expand(rows.lower.shape[1], -1)
    for name, scale, variance, count in zip(rows.scales.names, scales, variances, n_points, strict=True):
        if scale < LEAST_SCALE and count:
            raise ProbitError(
                f"The outcome {name} is fitted perfectly: its covariates leave it no residual, so the likelihood has "
                "no maximum. Take out the covariate that determines it, or give more rows."
            )
        if scale < LEAST_SCALE or not 0 < variance < (LARGEST_ERROR * scale) ** 2:
            raise ProbitError(
                f"The data do not determine the standard deviation of {name}. Either its covariates fit all its "
                "intervals perfectly, or the ends of those vary too little. Fit it as an ordinal or a binary outcome."
            )
