"""A few rows with the same normal likelihood as many whose responses are all seen exactly or missing.

The likelihood of such rows, if they lack the same responses, depends only on their total weight and on the sums of
products of their covariates and values. The triangle of a QR factorisation has the same sums.
"""

import torch

from torchprobit.model.observations import Observations
from torchprobit.numerics.places import pattern_numbers

#: Rows are replaced only where there are at least FEWEST_ROWS, and at most this share of them would remain. Both affect
#: only speed.
SHARE, FEWEST_ROWS = 0.25, 1000
#: The rows that are factorised at a time, which bounds the memory.
BLOCK_ROWS = 4096


def with_sufficient_rows(rows: Observations) -> Observations:
    """Replace such rows, in a model with one normal covariance.

    The scores of the new rows have the right sum, but mean nothing one by one.
    """
    is_point = rows._points()
    covariates = rows.design.covariates.flatten(1)
    (candidates,) = (is_point.any(1) & (is_point == rows.bounded().any(2)).all(1) & (rows.weights > 0)).nonzero().T
    if len(candidates) < (least := max(FEWEST_ROWS, (covariates.shape[1] + is_point.shape[1]) / SHARE)):
        return rows
    patterns = pattern_numbers(is_point[candidates])
    is_kept = torch.ones_like(is_point[:, 0])
    firsts = []
    triangles = []
    weights = []
    for pattern in (patterns.bincount() >= least).nonzero()[:, 0]:
        members = candidates[patterns == pattern]
        triangle = covariates.new_zeros(0, covariates.shape[1] + is_point.shape[1])
        for block in members.split(BLOCK_ROWS):
            numbers = torch.cat([covariates[block], rows.upper[block].where(is_point[block], 0.0)], dim=1)
            triangle = torch.linalg.qr(torch.cat([triangle, numbers * rows.weights[block, None].sqrt()]), mode="r")[1]
        weight = rows.weights[members].sum() / len(triangle)
        is_kept[members] = False
        firsts.append(members[: len(triangle)])
        triangles.append(triangle / weight.sqrt())
        weights.append(weight.expand(len(triangle)))
    if not firsts:
        return rows
    found = rows[torch.cat([*firsts, is_kept.nonzero()[:, 0]])]
    numbers = torch.cat(triangles)
    new = slice(len(numbers))
    values = numbers[:, covariates.shape[1] :]
    are_points = found._points()[new]
    found.design.covariates[new] = numbers[:, : covariates.shape[1]].view_as(found.design.covariates[new])
    found.lower[new], found.upper[new] = values.where(are_points, -torch.inf), values.where(are_points, torch.inf)
    found.weights[new] = torch.cat(weights)
    return found
