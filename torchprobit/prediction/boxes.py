"""An event's probability in each row, as a function of the parameters that autograd can follow."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchprobit.inference.exact import exact_log_prob, has_quadrature
from torchprobit.model import Observations, Parameters
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.derivatives import slopes_of
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.prediction.counts import at_least
from torchprobit.prediction.events import Event
from torchprobit.prediction.probabilities import bounded, defined, possible
from torchprobit.prediction.rows import Rows
from torchprobit.samplers.base import BLOCK_ELEMENTS
from torchprobit.samplers.ghk.smooth import smooth_log_probs

#: A standard error needs far fewer particles than the probability does.
SLOPE_PARTICLES = 256
#: So many slopes of rows by parameters are held at a time.
MOST_SLOPES = 2**23


class Boxes:
    """An event's boxes in S versions of the same rows."""

    def __init__(self, versions: Sequence[Rows], event: Event) -> None:
        self.rows, self.n_versions, self.constant = versions[0], len(versions), 0
        self.boxes: list[tuple[Tensor, np.ndarray, list[Observations]]] = []
        self.cost, self.least = 0, event.least
        for sign, codes in event.boxes(self.rows):
            if np.isnan(codes).all() and not self.least:
                self.constant += sign
                continue
            observations = [rows.observations(codes, all_zero=bool(self.least)) for rows in versions]
            self.boxes.append((sign * possible(self.rows, codes), codes, observations))
            width = len(codes) * 2 if self.least else int(self.rows.coding.coordinates_of(codes).sum())
            self.cost = max(self.cost, width if width + observations[0].family.n_radii > 1 else 0)

    def rows_per_block(self, n_particles: int) -> int:
        return max(1, BLOCK_ELEMENTS // max(self.cost * n_particles, 16 * len(self.rows.coding.outcomes)))

    def can_hold(self) -> Tensor:
        return torch.stack(
            [on_host(np.full(len(self.rows), self.constant)), *(signs for signs, _, _ in self.boxes)]
        ).any(0)

    def largest_move(self, parameters: Parameters) -> float:
        """Of an edge relative to its mean, between the first version and the last."""
        moves = [0.0]
        for _, _, (before, *_, after) in self.boxes:
            first, last = before.target(parameters), after.target(parameters)
            edges = torch.stack([last.lower - first.lower, last.upper - first.upper]) - (last.mean - first.mean)
            moves.append(float(edges.nan_to_num().abs().max()))
        return max(moves)

    def probability(
        self, block: Tensor, parameters: Parameters, n_particles: int, generator: torch.Generator
    ) -> Tensor:
        """`[S, n]` for some of the rows, differentiable in the parameters."""
        total = parameters.beta.new_full((self.n_versions, len(block)), self.constant)
        for signs, codes, versions in self.boxes:
            targets = [observations[block].target(parameters) for observations in versions]
            if self.least:
                total = total + signs[block] * at_least(self.least, targets, on_host(codes), n_particles, generator)
                continue
            targets = [bounded(target, self.rows, codes) for target in targets]
            if targets[0].mean.shape[1] > 1 and has_quadrature(targets[0]):
                log_probs = torch.stack([exact_log_prob(target) for target in targets])
            else:
                log_probs = smooth_log_probs(targets, n_particles, generator)
            total = total + signs[block] * log_probs.exp()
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
    """`[N]`, of P(event | given) by the delta method. `variances_of` gives them from its gradients `[n, D]`."""
    joint, condition, found = Boxes([rows], event & given), Boxes([rows], given), np.full(len(rows), np.nan)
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
