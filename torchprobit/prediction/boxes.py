"""An event's probability in each row, as a function of the parameters that autograd can follow."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprobit.inference.smooth import log_probs
from torchprobit.model import Observations, Parameters
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.derivatives import slopes_of
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.prediction.counts import at_least
from torchprobit.prediction.events import Event
from torchprobit.prediction.expectations import with_means
from torchprobit.prediction.pieces import Piece, pieces
from torchprobit.prediction.rows import Rows
from torchprobit.prediction.support import bounded, defined, possible
from torchprobit.samplers.base import BLOCK_ELEMENTS

#: The particles behind a probability's gradient. A standard error needs two digits, so far fewer will do than for the
#: probability itself.
SLOPE_PARTICLES = 256
#: The gradients, rows by parameters, that are held in memory at once: 64 MB.
MOST_SLOPES = 2**23


class Box(NamedTuple):
    """One piece of an event, in S versions of the same N rows. The `codes` `[q]` are NaN for the open responses.

    Attributes:
        weights: `[S, N]`.
        values: `[S, N]`, by which its probability is multiplied. With a `place`, they are that coordinate's offsets.
    """

    weights: Tensor
    codes: np.ndarray
    versions: list[Observations]
    values: Tensor
    place: int | None

    @classmethod
    def of(cls, versions: Sequence[Rows], alike: Sequence[Piece], codes: np.ndarray, all_zero: bool = False) -> "Box":
        place = alike[0].value if isinstance(alike[0].value, int) else None
        observations = []
        values = []
        for rows, piece in zip(versions, alike, strict=True):
            observations.append(rows.observations(piece.codes, all_zero, piece.cells))
            value = np.broadcast_to(1.0 if piece.value is None else piece.value, len(rows))
            values.append(on_host(value) if place is None else rows.design(piece.codes)[1][:, place])
        return cls(
            on_host(np.stack([piece.weight for piece in alike]), torch.float64),
            codes,
            observations,
            torch.stack(values),
            place,
        )

    def terms(
        self, rows: Rows, block: Tensor, parameters: Parameters, n_particles: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The log probabilities or densities of a block of n rows, and the values that multiply them; `[S, n]` each."""
        versions, values = [each[block] for each in self.versions], self.values[:, block]
        targets = [bounded(each.target(parameters), rows, self.codes) for each in versions]
        if self.place is None:
            found = log_probs(targets, n_particles, generator)
        else:
            found, means = with_means(targets, int((~np.isnan(self.codes[: self.place])).sum()), n_particles, generator)
            centres = torch.stack([each.design.means(parameters.beta)[:, self.place] for each in versions])
            values = values + centres + means * versions[0]._scale_of_each(parameters)[..., self.place]
        return torch.stack(
            [log_prob + each._log_jacobian(parameters) for log_prob, each in zip(found, versions, strict=True)]
        ), values


class Boxes:
    """The boxes that add up to an event, in S versions of the same rows.

    If the event needs an integral over a measured covariate, its nodes are placed to suit the `estimate`.
    """

    def __init__(self, versions: Sequence[Rows], event: Event, estimate: Parameters) -> None:
        self.rows = versions[0]
        self.n_versions = len(versions)
        self.constant = 0
        self.boxes: list[Box] = []
        self.cost, self.least = 0, event.least
        for sign, codes, spans in event.boxes(self.rows):
            if np.isnan(codes).all() and not self.least:
                self.constant += sign
                continue
            whole = Piece(sign * possible(self.rows, codes).numpy(), codes)
            for alike in zip(*(pieces(rows, whole, spans, event.mean, estimate) for rows in versions), strict=True):
                self.boxes.append(Box.of(versions, alike, codes, all_zero=bool(self.least)))
            width = len(codes) * 2 if self.least else int(self.rows.coding.coordinates_of(codes).sum())
            is_drawn = width + self.boxes[-1].versions[0].family.n_radii > 1
            self.cost = max(self.cost, width * is_drawn)

    def rows_per_block(self, n_particles: int) -> int:
        return max(1, BLOCK_ELEMENTS // max(self.cost * n_particles, 16 * len(self.rows.coding.outcomes)))

    def can_hold(self) -> Tensor:
        """`[N]`: whether the event is possible at all in each row."""
        return torch.stack(
            [on_host(np.full(len(self.rows), self.constant)), *(box.weights[0] for box in self.boxes)]
        ).any(0)

    def largest_move(self, parameters: Parameters) -> float:
        """The most that an edge or a measured value moves, relative to its mean, from the first version to the last."""
        moves = [0.0]
        for before, *_, after in (box.versions for box in self.boxes):
            first, last = before.target(parameters), after.target(parameters)
            edges = torch.stack([last.lower - first.lower, last.upper - first.upper]) - (last.mean - first.mean)
            moves.append(float(edges.nan_to_num().abs().max()))
        for box in (box for box in self.boxes if box.place is not None):
            means = [each.design.means(parameters.beta) / each._scale_of_each(parameters) for each in box.versions]
            moves.append(float((means[-1] - means[0])[:, box.place].abs().max()))
        return max(moves)

    def probability(
        self, block: Tensor, parameters: Parameters, n_particles: int, generator: torch.Generator
    ) -> Tensor:
        """The event's probability `[S, n]` in a block of n rows, differentiable in the parameters."""
        total = parameters.beta.new_full((self.n_versions, len(block)), self.constant)
        for box in self.boxes:
            if self.least:
                targets = [observations[block].target(parameters) for observations in box.versions]
                found = at_least(self.least, targets, on_host(box.codes), n_particles, generator)
            else:
                log_prob, values = box.terms(self.rows, block, parameters, n_particles, generator)
                found = log_prob.exp() * values
            total = total + box.weights[:, block] * found
        return total


@default_modes()
def row_variances(
    rows: Rows,
    event: Event,
    given: Event,
    space: ParameterSpace,
    coordinates: Tensor,
    variances_of: Callable[[np.ndarray], np.ndarray],
    generator: torch.Generator,
) -> np.ndarray:
    """The delta-method variance `[N]` of P(event | given) in each row.

    `variances_of` turns gradients `[n, D]` into variances.
    """
    joint, condition = (Boxes([rows], each, space.unpack(coordinates)) for each in (event & given, given))
    found = np.full(len(rows), np.nan)
    size = min(
        *(each.rows_per_block(SLOPE_PARTICLES) for each in (joint, condition)), MOST_SLOPES // len(coordinates) + 1
    )
    (wanted,) = (defined(rows, event, given) & condition.can_hold()).nonzero().T
    for block in wanted.split(size) if len(wanted) else ():

        def chances(coordinates: Tensor, block: Tensor = block) -> Tensor:
            point = space.unpack(coordinates)
            above, below = (each.probability(block, point, SLOPE_PARTICLES, generator) for each in (joint, condition))
            return (above / below)[0]

        found[block.numpy()] = variances_of(slopes_of(chances, coordinates, is_sparse=True).numpy())
    return found
