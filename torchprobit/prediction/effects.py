"""Average marginal effects, and their gradients for the delta method."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.exact import exact_log_prob, has_quadrature
from torchprobit.model import Observations, Parameters
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.prediction.changes import Change
from torchprobit.prediction.events import MOST_PATTERNS, Event
from torchprobit.prediction.probabilities import bounded, defined, possible, supported
from torchprobit.prediction.rows import Rows
from torchprobit.samplers.base import BLOCK_ELEMENTS
from torchprobit.samplers.ghk.smooth import smooth_log_probs

#: A latent mean that moves this much in a derivative's tiny step has jumped.
JUMP = 1e-2


@torch.enable_grad()
@default_modes()
def average_effect(
    change: Change,
    event: Event,
    given: Event,
    space: ParameterSpace,
    coordinates: Tensor,
    n_particles: int,
    generator: torch.Generator,
    among: np.ndarray,
) -> tuple[float, Tensor]:
    """The weighted mean change in P(event | given) `among` the rows `[N]`, and its gradient `[D]`.

    It is NaN if the fit says nothing of one of those rows.
    """
    if event.least or given.least:
        raise ProbitError(f"Effects on `at least` are limited to counts that take at most {MOST_PATTERNS} patterns.")
    rows, coordinates = change.after if change.before is None else change.before, coordinates.clone().requires_grad_()
    # The two ends of a derivative share their particles, so that the noise cancels.
    ends = [change.after] if change.before is None else [change.before, change.after]
    groups = [[end] for end in ends] if change.step is None else [ends]
    joint, condition = ([_Boxes(group, part) for group in groups] for part in (event & given, given))
    if change.step is not None and joint[0].largest_move(space.unpack(coordinates.detach())) > JUMP:
        raise ProbitError(
            f"A term jumps with {change.variable}, so it has no slope. Give it two values in `variables`."
        )
    weights = (
        on_host(rows.weights() * among)
        * defined(rows, event, given)
        * defined(change.after, event, given)
        * condition[0].can_hold()
    )
    are_supported = torch.stack([supported(end, event & given, given) for end in ends]).all(0)
    if change.step is not None:
        are_supported &= supported(rows, event & given, given, nearby=change.after)
    if not weights.any() and not rows.coding.has_unfitted_levels:
        raise ProbitError("No row has all that this effect is about.")
    if not weights.any() or weights[~are_supported].any():
        return math.nan, torch.zeros_like(coordinates)
    scale = weights / weights.sum() / (change.step or 1)
    size = max(
        1, BLOCK_ELEMENTS // max(1, max(joint[0].cost, condition[0].cost) * n_particles, 16 * len(rows.coding.outcomes))
    )
    effect, gradient = 0.0, torch.zeros_like(coordinates)
    for block in weights.nonzero()[:, 0].split(size):
        parameters = space.unpack(coordinates)
        above, below = (
            torch.cat([boxes.probability(block, parameters, n_particles, generator) for boxes in part])
            for part in (joint, condition)
        )
        part = scale[block] @ (above / below).diff(n=len(ends) - 1, dim=0)[0]
        effect += part.item()
        if part.requires_grad:
            gradient += torch.autograd.grad(part, coordinates)[0]
    if not (np.isfinite(effect) and gradient.isfinite().all()):
        raise ProbitError("The condition is too unlikely in some row for this effect to be computed.")
    return effect, gradient


class _Boxes:
    """An event's boxes in S versions of the same rows."""

    def __init__(self, versions: Sequence[Rows], event: Event) -> None:
        self.rows, self.n_versions, self.constant = versions[0], len(versions), 0
        self.boxes: list[tuple[Tensor, np.ndarray, list[Observations]]] = []
        self.cost = 0
        for sign, codes in event.boxes(self.rows):
            if np.isnan(codes).all():
                self.constant += sign
                continue
            observations = [rows.observations(codes) for rows in versions]
            self.boxes.append((sign * possible(self.rows, codes), codes, observations))
            width = int(self.rows.coding.coordinates_of(codes).sum())
            self.cost = max(self.cost, width if width + observations[0].family.n_radii > 1 else 0)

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
            targets = [bounded(observations[block].target(parameters), self.rows, codes) for observations in versions]
            if targets[0].mean.shape[1] > 1 and has_quadrature(targets[0]):
                log_probs = torch.stack([exact_log_prob(target) for target in targets])
            else:
                log_probs = smooth_log_probs(targets, n_particles, generator)
            total = total + signs[block] * log_probs.exp()
        return total
