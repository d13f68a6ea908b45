"""A rough value for each measured cell, from which a fit takes its units and its start."""

from itertools import permutations

from torch import Tensor

from torchprobit.model.observations import Observations


def middles_of(rows: Observations) -> tuple[Tensor, Tensor]:
    """`[N, p]` each: the middle of each measured cell, or its one edge; and its weight, or 0 for any other cell."""
    assert rows.scales is not None
    lower, upper = (one.where(one.isfinite(), other) for one, other in permutations((rows.lower, rows.upper)))
    is_seen = lower.isfinite() & rows.scales.is_measured
    return ((lower + upper) / 2).where(is_seen, 0.0), rows.weights[:, None] * is_seen


def units_of(rows: Observations) -> Tensor:
    """For each outcome, or for all if they share coefficients: the spread of its middles, or 1 if it is discrete."""
    count = 1 if rows.design.owner is None else rows.design.n_outcomes
    if rows.scales is None:
        return rows.weights.new_ones(count)
    middles, weights = (part.reshape(-1, count) for part in middles_of(rows))
    totals = rows.total(weights.sum(0))
    means = rows.total((weights * middles).sum(0)) / totals
    spreads = (rows.total((weights * (middles - means).square()).sum(0)) / totals).sqrt()
    # One that is constant will be refused, once its residuals are seen to be nothing in these units.
    return spreads.where(spreads > 1e-12 * means.abs(), means.abs().nan_to_num().clamp(min=1))
