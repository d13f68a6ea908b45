"""A rough value for each measured cell, from which a fit takes its units and its start."""

from itertools import permutations

from torch import Tensor

from torchprobit.model.observations import Observations


def middles_of(rows: Observations) -> tuple[Tensor, Tensor]:
    """A rough value `[N, p]` for each measured cell, and its weight `[N, p]`, which is 0 for other cells.

    The value is the middle of the cell's interval, or its only finite edge.
    """
    assert rows.scales is not None
    lower, upper = (one.where(one.isfinite(), other) for one, other in permutations((rows.lower, rows.upper)))
    is_seen = lower.isfinite() & rows.scales.is_measured
    return ((lower + upper) / 2).where(is_seen, 0.0), rows.weights[:, None] * is_seen


def units_of(rows: Observations) -> Tensor:
    """The standard deviation of each outcome's rough values, or 1 for a discrete outcome.

    Outcomes that share their coefficients share one unit.
    """
    count = 1 if rows.design.owner is None else rows.design.n_outcomes
    if rows.scales is None:
        return rows.weights.new_ones(count)
    middles, weights = (part.reshape(-1, count) for part in middles_of(rows))
    totals = rows.total(weights.sum(0))
    means = rows.total((weights * middles).sum(0)) / totals
    spreads = (rows.total((weights * (middles - means).square()).sum(0)) / totals).sqrt()
    # A constant outcome gets a usable unit here. It is refused later, when its residuals are found to be zero.
    return spreads.where(spreads > 1e-12 * means.abs(), means.abs().nan_to_num().clamp(min=1))
