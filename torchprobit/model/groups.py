"""Groups of unequal sizes, sorted into a few batches. Each batch is padded to a rectangle of groups by members."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchprobit.model.design import SharedCoefficients
from torchprobit.model.observations import Observations
from torchprobit.model.structures import Batch
from torchprobit.numerics.places import pattern_numbers

#: A further batch is worth its overhead if it saves about this many cells of padding. It affects only speed.
SPARE_CELLS = 4096
#: Patterns of points with fewer rows than the first are pooled in one batch, unless rows have more coordinates than the
#: second. They affect only speed.
FEW_ROWS, MOST_POOLED = 128, 60


class Rectangle(NamedTuple):
    """A batch of n groups, one to a row, each padded to m members.

    Attributes:
        groups: `[n]`, the number of each among all the groups.
        members: `[n, m]`, the original rows, or -1 for padding; None if the table was a rectangle already.
    """

    observations: Observations
    groups: Tensor
    members: Tensor | None


def rectangles(rows: Observations, width: int | None = None) -> list[Rectangle]:
    """Batch groups of similar size, so that at most about half the cells are padding. A `width` forces one batch."""
    if rows.groups is None:
        return [Rectangle(rows, torch.arange(len(rows), device=rows.weights.device), None)]
    sizes = rows.groups.bincount()
    by_group = rows.groups.argsort(stable=True)
    firsts = sizes.cumsum(0) - sizes
    left = sizes.argsort(descending=True, stable=True)
    found = []
    while len(left := left[sizes[left] > 0]):
        filled = sizes[left[0]] * torch.arange(1, len(left) + 1, device=left.device)
        is_cheap = (filled - sizes[left].cumsum(0) <= SPARE_CELLS) | (2 * sizes[left] > sizes[left[0]])
        places = torch.arange(width or int(sizes[left[0]]), device=left.device)
        groups, left = left.tensor_split([len(left) if width else int(is_cheap.sum())])
        groups = groups.sort().values
        members = by_group[(firsts[groups, None] + places).clamp(max=len(rows) - 1)]
        members = members.where(places < sizes[groups, None], -1)
        found.append(Rectangle(_gathered(rows, members), groups, members))
    return found


def _gathered(rows: Observations, members: Tensor) -> Observations:
    """Put each group's rows side by side. Any choices' contrasts move into the designs and residuals."""

    def spread(by_row: Tensor, filling: float) -> Tensor:
        cells = by_row[members]
        return cells.masked_fill_((members < 0).view(*members.shape, *[1] * (cells.ndim - 2)), filling).flatten(1, 2)

    ordinal = rows.thresholds
    effects = rows._effects
    later = (members < 0).cumsum(1)
    if effects is not None:
        effects = replace(
            effects,
            design=spread(rows.response.contrasted(effects.design), 0),
            levels=spread(effects.levels, 0),
            contrasts=None if rows.contrasts is None else rows.contrasts[members],
        )
    return replace(
        rows,
        design=SharedCoefficients(spread(rows.response.contrasted(rows.design.written_out()), 0)),
        lower=spread(rows.lower, -torch.inf),
        upper=spread(rows.upper, torch.inf),
        weights=rows.weights[members[:, 0]],
        thresholds=None if ordinal is None else replace(ordinal, index=spread(ordinal.index, len(ordinal))),
        contrasts=None,
        columns=None if rows.columns is None else spread(rows.columns, torch.nan),
        times=None if rows.times is None else spread(rows.times, -torch.inf).cummax(1).values + later,
        scales=None if rows.scales is None else rows.scales.repeated(members.shape[1]),
        _places=None if rows._places is None else spread(rows._places, 0).cummax(1).values,
        _effects=effects,
        _levels=None if rows._levels is None else rows._levels[members[:, 0]],
        groups=None,
    )


def by_points(whole: Rectangle, most_exact: int, has_one_matrix: bool) -> list[Rectangle]:
    """Split a batch into parts whose rows can make up one Conditional.

    Those with up to `most_exact` coordinates left go to quadrature, which leaves the open ones out and takes a
    covariance for each row. A sampler keeps the open ones, and its rows share their covariance if they can.
    """
    rows = whole.observations
    is_point = whole.observations._points()
    is_left = rows._is_interval()
    n_left = is_left.sum(1).clamp(max=most_exact + 1)
    if not has_one_matrix:
        key = n_left + (most_exact + 2) * is_point.sum(1)
    else:
        is_exact = n_left <= most_exact
        key = 2 * pattern_numbers(is_point + 2 * (is_left & is_exact[:, None])) + is_exact
        if is_point.shape[1] <= MOST_POOLED:
            key = key.where(~is_exact | (key.bincount()[key] >= FEW_ROWS), -1 - n_left)
    sorted_key, order = key.sort(stable=True)
    parts = order.split(sorted_key.unique_consecutive(return_counts=True)[1].tolist())
    return [whole] if len(parts) == 1 else [Rectangle(rows[part], whole.groups[part], None) for part in parts]


def without_empty_cells(rows: Observations) -> Observations:
    """Turn a mostly empty rectangle into groups of the observed members only. Other rows are returned unchanged."""
    if rows.groups is not None or rows.columns is not None or not isinstance(rows.design, SharedCoefficients):
        return rows
    kept, ordinal = rows.bounded().any(2), rows.thresholds
    if 2 * rows.total(kept.sum()) > rows.total(kept.numel()):
        return rows
    kept[:, 0] |= ~kept.any(1)  # So that every group keeps its number.
    groups, places = kept.nonzero().T
    cells = groups[:, None], places[:, None]
    return replace(
        rows,
        design=SharedCoefficients(rows.design.covariates[cells]),
        lower=rows.lower[cells],
        upper=rows.upper[cells],
        weights=rows.weights[groups],
        thresholds=None if ordinal is None else replace(ordinal, index=ordinal.index[cells]),
        times=None if rows.times is None else rows.times[cells],
        _places=places[:, None] if rows.times is None else None,
        _levels=None if rows._levels is None else rows._levels[groups],
        groups=groups,
    )


def largest_group(rows: Observations) -> int:
    """The most members that a covariance is asked about, in any process. With random effects, it is one row's."""
    if rows.groups is None or rows._effects is not None:
        return rows.design.n_outcomes
    return max(rows.shards.all_gather(int(rows.groups.bincount().max())))


def all_batches(rows: Observations) -> list[tuple[Batch, Tensor]]:
    """What a covariance may look at in every process's groups, and the groups' weights."""
    local = [part.observations for part in rectangles(rows)]
    parts = [
        (each.lower.shape[1], None if each.columns is None else each.columns.cpu(), each.weights.cpu())
        for each in local
    ]
    device = rows.weights.device
    return [
        (Batch(size, columns=None if columns is None else columns.to(device)), weights.to(device))
        for of_process in rows.shards.all_gather(parts)
        for size, columns, weights in of_process
    ]
