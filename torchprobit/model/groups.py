"""Rows that fall into groups of any sizes, as batches of rectangles."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchprobit.model.design import SharedCoefficients
from torchprobit.model.observations import Observations
from torchprobit.model.structures import Batch
from torchprobit.numerics.places import pattern_numbers

#: A batch is worth its cost if it saves filling up about so many cells.
SPARE_CELLS = 4096
#: A pattern of points with fewer rows is not worth a batch of its own, unless it has more coordinates than this.
FEW_ROWS, MOST_POOLED = 128, 60


class Rectangle(NamedTuple):
    """Attributes:
    groups: `[n]`, the number of each of its rows among all the groups.
    members: `[n, m]`, the rows whose cells stand side by side, or -1 for none; None if they were a rectangle already.
    """

    observations: Observations
    groups: Tensor
    members: Tensor | None


def rectangles(rows: Observations, width: int | None = None) -> list[Rectangle]:
    """Groups of like size together, so that at most about half of the cells are filling; or all in one `width`."""
    if rows.groups is None:
        return [Rectangle(rows, torch.arange(len(rows), device=rows.weights.device), None)]
    sizes, by_group = rows.groups.bincount(), rows.groups.argsort(stable=True)
    firsts, left, found = sizes.cumsum(0) - sizes, sizes.argsort(descending=True, stable=True), []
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
    """The contrasts of any choices go into the designs and the residuals, which leaves plain boxes."""

    def spread(by_row: Tensor, filling: float) -> Tensor:
        cells = by_row[members]
        return cells.masked_fill_((members < 0).view(*members.shape, *[1] * (cells.ndim - 2)), filling).flatten(1, 2)

    ordinal, effects, later = rows.thresholds, rows._effects, (members < 0).cumsum(1)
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
    """In parts whose rows can make up one Conditional.

    Those with up to `most_exact` coordinates left go to quadrature, which leaves the open ones out and takes a
    covariance for each row. A sampler keeps the open ones, and its rows share their covariance if they can.
    """
    rows, is_point = whole.observations, whole.observations._points()
    is_left = rows._is_left()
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
    return [whole] if len(parts) == 1 else [Rectangle(rows[own], whole.groups[own], None) for own in parts]


def without_empty_cells(rows: Observations) -> Observations:
    """A rectangle that is mostly empty, as groups of the members that were seen; any other as it is."""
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
    """The members that a covariance is asked about, in every process. With random effects it has only a row's."""
    if rows.groups is None or rows._effects is not None:
        return rows.design.n_outcomes
    return max(rows.shards.everyones(int(rows.groups.bincount().max())))


def all_batches(rows: Observations) -> list[tuple[Batch, Tensor]]:
    """What a covariance may look at in every process's groups, and the groups' weights."""
    own = [part.observations for part in rectangles(rows)]
    parts = [
        (each.lower.shape[1], None if each.columns is None else each.columns.cpu(), each.weights.cpu()) for each in own
    ]
    device = rows.weights.device
    return [
        (Batch(size, columns=None if columns is None else columns.to(device)), weights.to(device))
        for everyones in rows.shards.everyones(parts)
        for size, columns, weights in everyones
    ]
