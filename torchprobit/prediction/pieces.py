"""A box that involves measured responses, cut into pieces that each have one design and one formula for the value.

A censored response is its limit in a piece at either end, and its latent value between. One that is a covariate of
another moves that one's mean, so it is integrated over by the trapezoid rule on its normal scores, a point at a time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from scipy import special

from torchprobit.data.formulas.expressions import expressions_in
from torchprobit.errors import ProbitError
from torchprobit.memory import require_memory
from torchprobit.model import Parameters
from torchprobit.prediction.events import Mean
from torchprobit.prediction.rows import Rows
from torchprobit.prediction.spans import Span

#: The normal scores run from -6 to 6, which leaves out a probability of 2e-9.
REACH = 6
#: The widest spacing of the scores.
LONGEST_STEP = 0.4
#: Nodes this many of the integrand's standard deviations apart integrate it to about seven digits.
SPACING = 1.1
#: A guard: the most nodes in one integral.
MOST_NODES = 1000
#: The most nested integrals, since each multiplies the work by its number of nodes.
MOST_CAUSES = 2


@dataclass(frozen=True)
class Piece:
    """A part of a box in which the design and the formula for the value stay the same.

    Attributes:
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
    """Cut up the box that equals `whole` except that the responses in `spans` lie within those spans."""
    causes = rows.causes(np.flatnonzero(~np.isnan(np.atleast_2d(whole.codes)).all(0)).tolist())
    spread = [rows.coding.responses[i].name for i, span in spans.items() if i in causes and span.low < span.high]
    if len(spread) > MOST_CAUSES:
        raise ProbitError(
            f"This needs an integral over {', '.join(spread)}, which are covariates; the limit is {MOST_CAUSES}. Give "
            "some of them values, with `given` or `at`."
        )
    if spans and whole.cells is None:
        whole = replace(whole, cells=np.tile([-np.inf, np.inf], (len(rows), len(rows.coding.responses), 1)))

    _require_no_held_columns(rows, whole, spans)
    cutting = _Cutting(rows, parameters, spans, mean, causes, len(spread))
    return cutting.cut(whole, sorted(spans, key=lambda i: len(rows.causes([i]))))


def _require_no_held_columns(rows: Rows, whole: Piece, spans: dict[int, Span]) -> None:
    """Refuse an event about an outcome such as `log(y)` and another whose equation reads `y` from the table.

    That covariate would stay fixed while the outcome varied.
    """
    coding = rows.coding
    if len(coding.columns) == 1 or whole.codes.ndim > 1:
        return
    involved = {name for name, code in zip(coding.columns, whole.codes, strict=True) if not np.isnan(code)}
    for cause in (coding.responses[i].name for i in spans):
        for column in set(coding.sources()[cause]) - set(coding.causes):
            if effects := involved & set(coding.inputs.get(column, ())):
                raise ProbitError(
                    f"{min(effects)} reads {column} from the table, where it does not follow the outcome {cause}. So "
                    "ask about one of the two, or write the outcome in the same way on both sides."
                )


@dataclass(frozen=True)
class _Cutting:
    """The state of one call of `pieces`.

    `causes` are the responses that are covariates of others in the box, and `n_integrals` is how many of them are
    integrated over.
    """

    rows: Rows
    parameters: Parameters
    spans: dict[int, Span]
    mean: Mean | None
    causes: list[int]
    n_integrals: int

    def cut(self, piece: Piece, places: list[int]) -> Iterator[Piece]:
        """Cut along the responses at these `places` in turn. Each response comes after its causes."""
        if not places:
            yield piece
            return
        for part in self._along(piece, places[0]):
            yield from self.cut(part, places[1:])

    def _along(self, piece: Piece, i: int) -> Iterator[Piece]:
        span = self.spans[i]
        is_cause = i in self.causes
        mean = self.mean if self.mean and self.mean.response == i else None
        lower, upper = self._limits(i)
        latent = i if mean else piece.value
        low, high, can_occur = span.cells(lower, upper)

        def part(
            weight: np.ndarray,
            ends: tuple[np.ndarray, np.ndarray],
            code: np.ndarray | float,
            is_at_a_limit: bool = False,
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
        for start, end in pairwise([-np.inf, *self._steps(i), np.inf]):
            ends = np.stack([np.maximum(low, start), np.minimum(high, end)])
            has_it = is_between & (ends[0] < ends[1])
            # A row that has no such stretch borrows another's, so that its design exists too.
            for values, widths in (
                self._nodes(piece, i, np.where(has_it, ends, ends[:, [has_it.argmax()]])) if has_it.any() else ()
            ):
                yield part(widths * has_it, (values, values), values)

    def _steps(self, i: int) -> list[float]:
        """The values of a response at which a later term jumps, as `I(hours > 40)` does. Between them it is smooth."""
        name, found = self.rows.coding.responses[i].name, set[float]()
        for each in (
            each for covariates in self.rows.coding.covariates for each in expressions_in(covariates.spec.formula)
        ):
            if (steps := each.steps(name)) is None:
                raise ProbitError(
                    f"The term {each.text} is not smooth in {name}, so there is no integral over that. Give {name} a "
                    f"value with `given` or `at`, use `simulate`, or write the term with steps such as I({name} > 1)."
                )
            found.update(steps)
        return sorted(found)

    def _nodes(self, piece: Piece, i: int, ends: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Quadrature nodes `[N]` between the `ends` `[2, N]`, spread like the response's distribution, each with its
        weight.
        """
        observations = self.rows.observations(piece.codes, cells=piece.cells)
        target = observations.target(self.parameters)
        scales = observations._scale_of_each(self.parameters).numpy()
        centre = self.rows.means(self.parameters, piece.codes)[:, i]
        spread = target.deviations[:, i].numpy() * scales[..., i]
        # Mirrored into the lower tail, where probabilities keep their digits.
        sign = np.where(ends[0] > centre, -1.0, 1.0)
        below, above = np.sort(special.stdtr(target.dof, sign * (ends - centre) / spread), axis=0)

        def at(score: float) -> tuple[np.ndarray, np.ndarray]:
            """The values, and their density."""
            chances = (below + special.ndtr(score) * (above - below)).clip(1e-290, 1 - 1e-16)
            z = special.ndtri(chances) if target.is_normal else special.stdtrit(target.dof, chances)
            return centre + sign * spread * z, target.family.log_density(
                torch.from_numpy(z * z), 1
            ).exp().numpy() / spread

        try:
            residuals = [
                self._residuals(piece, i, at(score)[0]) / scales for score in (-REACH, -1.5, -0.5, 0.5, 1.5, REACH)
            ]
        except ProbitError as error:
            name = self.rows.coding.responses[i].name
            raise ProbitError(
                f"The model lets {name} take any value, and a later equation cannot. {error} Give {name} a value, or "
                "use the same transform of it on both sides."
            ) from None
        scores = self._scores(piece, i, np.diff(residuals[1:-1], axis=0), target.covariance.numpy())
        weights = np.exp(-(scores**2) / 2)
        for (values, density), weight in zip(map(at, scores), weights / weights.sum(), strict=True):
            yield values, weight * (above - below) / density

    def _limits(self, i: int) -> np.ndarray:
        """A measured response's lower and upper limits `[2, N]`. The mean of its latent value has none."""
        if self.mean == Mean(i, is_latent=True) and self.spans[i] == Span() and i not in self.causes:
            return np.tile([[-np.inf], [np.inf]], len(self.rows))
        scales = self.rows.coding.scales
        assert scales is not None
        by_level = scales.by_coordinate(self.parameters._scales, torch.arange(scales.n_levels, device="cpu"))
        spread = float(torch.atleast_2d(by_level).amax(0).expand(len(self.rows.coding.responses))[i])
        return self.spans[i].as_written(np.stack(self.rows.limits(i)), reach=2 * REACH * spread)

    def _residuals(self, piece: Piece, i: int, values: np.ndarray) -> np.ndarray:
        """The residuals `[N, q]`, up to a constant, if response i takes these values."""
        is_response = np.arange(piece.codes.shape[-1]) == i
        return values[:, None] * is_response - self.rows.means(
            self.parameters, np.where(is_response, values[:, None], piece.codes)
        )

    def _scores(self, piece: Piece, i: int, moves: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Normal scores spaced finely enough for the integrand, whose standardised residuals change by `moves`
        `[..., q]` per unit of score.
        """
        rows = self.rows
        is_bounded = ~np.isnan(np.atleast_2d(piece.codes)).all(0)
        for place, span in self.spans.items():
            is_bounded[place] = place in self.causes or span != Span() or np.isfinite(self._limits(place)).any()
        moves = moves[..., is_bounded]
        precision = np.linalg.inv(sigma[..., is_bounded, :][..., is_bounded])
        sharpness = np.sqrt((moves[..., None, :] @ precision @ moves[..., None]).max())
        # Rounded up to a multiple of eight, so that similar versions of the rows get the same number of nodes.
        count = 8 * math.ceil(2 * REACH * max(1 / LONGEST_STEP, sharpness / SPACING) / 8) + 1
        name = rows.coding.responses[i].name
        if count > MOST_NODES:
            raise ProbitError(
                f"The later responses follow {name} too closely for an integral over it. Give it a value."
            )
        size = sum(map(len, rows.coding.kept.values())) + 8 * len(rows.coding.outcomes)
        require_memory(16 * size * len(rows) * count**self.n_integrals, f"An integral over {name}")
        return np.linspace(-REACH, REACH, count)
