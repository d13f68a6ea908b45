"""A box that involves measured responses, cut into pieces that each have one design and one formula for the value.

A censored response is its limit in a piece at either end, and its latent value between. One that is a covariate of
another moves that one's mean, so it is integrated over by the trapezoid rule on its normal scores, a point at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special

from torchprobit.errors import ProbitError
from torchprobit.memory import require_memory
from torchprobit.model import Parameters
from torchprobit.prediction.events import Mean
from torchprobit.prediction.rows import Rows
from torchprobit.prediction.spans import Span

#: Where the later response's probit has a slope of 5 along the score, the rule is out by about a hundred-thousandth.
SCORES = np.linspace(-6, 6, 49)
#: Each multiplies the work by the number of those scores.
MOST_CAUSES = 2


@dataclass(frozen=True)
class Piece:
    """Attributes:
    weight: `[N]`, of its probability; zero in a row that has no such piece.
    codes: `[q]` or `[N, q]`, with the value of each measured response that is a covariate.
    cells: `[N, q, 2]`, if any response is measured.
    value: `[N]`, where the response whose mean is wanted is at a limit; or its place, if it is the latent value.
    """

    weight: np.ndarray
    codes: np.ndarray
    cells: np.ndarray | None = None
    value: np.ndarray | int | None = None


def pieces(
    rows: Rows, whole: Piece, spans: dict[int, Span], mean: Mean | None, parameters: Parameters
) -> Iterator[Piece]:
    """Of the box that is `whole` but for the responses in these spans."""
    causes = rows.causes(np.flatnonzero(~np.isnan(np.atleast_2d(whole.codes)).all(0)).tolist())
    spread = [rows.coding.responses[i].name for i, span in spans.items() if i in causes and span.low < span.high]
    if len(spread) > MOST_CAUSES:
        raise ProbitError(
            f"This needs an integral over {', '.join(spread)}, which are covariates; the limit is {MOST_CAUSES}. Give "
            "some of them values, with `given` or `at`."
        )
    if spread:
        size = sum(map(len, rows.coding.kept.values())) + 8 * len(rows.coding.outcomes)
        require_memory(16 * size * len(rows) * len(SCORES) ** len(spread), f"An integral over {' and '.join(spread)}")
    if spans and whole.cells is None:
        whole = replace(whole, cells=np.tile([-np.inf, np.inf], (len(rows), len(rows.coding.responses), 1)))

    def cut(piece: Piece, places: list[int]) -> Iterator[Piece]:
        if not places:
            yield piece
            return
        i, *later = places
        for part in _along(
            rows, piece, i, spans[i], i in causes, mean if mean and mean.response == i else None, parameters
        ):
            yield from cut(part, later)

    return cut(whole, sorted(spans, key=lambda i: len(rows.causes([i]))))


def _along(
    rows: Rows, piece: Piece, i: int, span: Span, is_cause: bool, mean: Mean | None, parameters: Parameters
) -> Iterator[Piece]:
    """The pieces along one response, whose own causes have their values."""
    (lower, upper), latent = rows.limits(i), i if mean else piece.value
    low, high, can_occur = span.cells(lower, upper)

    def part(
        weight: np.ndarray, ends: tuple[np.ndarray, np.ndarray], code: np.ndarray | float, is_at_a_limit: bool = False
    ) -> Piece:
        assert piece.cells is not None
        has_it, cells = weight > 0, piece.cells.copy()
        codes = np.broadcast_to(piece.codes, cells.shape[:2]).copy() if is_cause else piece.codes
        cells[:, i] = np.where(has_it[:, None], np.column_stack(np.broadcast_arrays(*ends)), [-np.inf, np.inf])
        if is_cause:
            codes[:, i] = np.where(has_it, code, np.inf)
        value = np.where(has_it, code, 0) if is_at_a_limit and mean and not mean.is_latent else latent
        return Piece(piece.weight * weight, codes, cells, value)

    if not is_cause and (mean is None or mean.is_latent):
        yield part(can_occur, (low, high), np.inf)
        return
    if np.isfinite(lower).any():
        yield part(can_occur & (low < lower), (low, lower), lower, is_at_a_limit=True)
    if np.isfinite(upper).any():
        yield part(can_occur & (high > upper), (upper, high), upper, is_at_a_limit=True)
    is_between = can_occur & ((low == high) | (np.maximum(low, lower) < np.minimum(high, upper)))
    low, high = np.maximum(low, lower), np.minimum(high, upper)
    if not is_cause or span.low == span.high:
        yield part(is_between, (low, high), low)
        return
    for values, widths in _nodes(rows, piece, i, np.where(is_between, [low, high], [[-np.inf], [np.inf]]), parameters):
        yield part(widths * is_between, (values, values), values)


@torch.no_grad()
def _nodes(
    rows: Rows, piece: Piece, i: int, ends: np.ndarray, parameters: Parameters
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Values `[N]` between the ends `[2, N]`, spread as the response's law is, and the length that each stands for."""
    observations, offsets = rows.observations(piece.codes, cells=piece.cells), rows.design(piece.codes)[1]
    centre = (observations.design.means(parameters.beta) + offsets)[:, i].numpy()
    target = observations.target(parameters)
    spread = (target.deviations * observations.scale_of_each(parameters))[:, i].numpy()
    # Mirrored into the lower tail, where probabilities keep their digits.
    scores = (ends - centre) / spread
    sign = np.where(scores[0] > 0, -1.0, 1.0)
    below, above = np.sort(special.stdtr(target.dof, sign * scores), axis=0)
    weights = np.exp(-(SCORES**2) / 2)
    for share, weight in zip(special.ndtr(SCORES), weights / weights.sum(), strict=True):
        chances = (below + share * (above - below)).clip(1e-290, 1 - 1e-16)
        z = special.ndtri(chances) if target.is_normal else special.stdtrit(target.dof, chances)
        density = target.family.log_density(torch.from_numpy(z * z), 1).exp().numpy()
        yield centre + sign * spread * z, weight * (above - below) * spread / density
