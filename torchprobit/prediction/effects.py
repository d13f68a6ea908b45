"""Average marginal effects, and their gradients for the delta method."""

import math

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.prediction.boxes import Boxes
from torchprobit.prediction.changes import Change
from torchprobit.prediction.events import Event
from torchprobit.prediction.support import defined, supported

#: If a latent mean moves by more than this in a derivative's tiny step, a term is discontinuous there. A smooth term
#: moves about a thousand times less.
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
    rows = change.after if change.before is None else change.before
    coordinates = coordinates.clone().requires_grad_()
    # The two ends of a derivative share their particles, so that the noise cancels.
    ends = [change.after] if change.before is None else [change.before, change.after]
    groups = [[end] for end in ends] if change.step is None else [ends]
    estimate = space.unpack(coordinates.detach())
    joint, condition = ([Boxes(group, part, estimate) for group in groups] for part in (event & given, given))
    if change.step is not None and joint[0].largest_move(estimate) > JUMP:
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
    size = min(each.rows_per_block(n_particles) for each in (joint[0], condition[0]))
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
