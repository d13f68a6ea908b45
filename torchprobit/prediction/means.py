"""Each measured response's expected value given the row's other responses."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model import Observations, Parameters
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.prediction.boxes import Box
from torchprobit.prediction.events import Mean
from torchprobit.prediction.expectations import replicated, with_means
from torchprobit.prediction.groups import MOST_IN_TURN, by_member, with_one_changed
from torchprobit.prediction.pieces import Piece, pieces
from torchprobit.prediction.rows import Rows
from torchprobit.prediction.spans import Span
from torchprobit.samplers.base import BLOCK_ELEMENTS


@default_modes()
def mean_given_the_others(
    rows: Rows, mean: Mean, parameters: Parameters, n_particles: int, generator: torch.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The expected value `[N]` of one measured response, and its Monte Carlo error."""
    codes, i = rows.observed_codes(), mean.response
    whole = Piece(np.ones(len(rows)), codes, rows.coding.cells(codes, rows.source, rows.layout))
    if rows.coding.random and rows.coding.causes:
        raise ProbitError("With random effects, `observed` cannot be given if an outcome is a covariate.")
    with_unread = rows.with_unread(rows.coding.responses[i].name)
    observed = rows.in_groups(codes)
    parts = [*pieces(with_unread, whole, {i: Span()}, mean, parameters)]
    boxes = [Box.of([with_unread], [piece], np.zeros(codes.shape[1])) for piece in parts]

    def terms(box: Box, piece: Piece, count: int) -> Tensor:
        """`[2, N]`: the piece's log probability, and the value in it."""
        if observed.groups is None:
            blocks = torch.arange(len(rows), device="cpu").split(max(1, BLOCK_ELEMENTS // (codes.shape[1] * count)))
            return torch.cat(
                [torch.cat(box.terms(with_unread, block, parameters, count, generator)) for block in blocks], dim=1
            )
        in_turn = partial(_each_member_in_turn, parameters, count, generator)
        log_prob, means = by_member(in_turn, observed, rows.in_groups(piece.codes, piece.cells), most=MOST_IN_TURN)[
            :, i
        ].T
        return torch.stack([log_prob, box.values[0] + (0 if box.place is None else means)])

    def estimate(count: int) -> Tensor:
        log_probs, values = torch.stack([terms(*each, count) for each in zip(boxes, parts, strict=True)], dim=1)
        return ((log_probs + torch.cat([box.weights for box in boxes]).log()).softmax(0) * values).sum(0)

    is_defined = on_host(rows.present[:, i] & rows.is_estimable())
    value, error = (each.where(is_defined, torch.nan).numpy() for each in replicated(estimate, n_particles, generator))
    return value, error


def _each_member_in_turn(
    parameters: Parameters,
    n_particles: int,
    generator: torch.Generator,
    observed: Observations,
    changed: Observations,
    _: Tensor,
) -> Tensor:
    """Change each member's cell in turn. Returns `[n, p, 2]`: the group's log probability, and that member's mean less
    its offset.
    """
    target = observed.target(parameters)
    other = changed.target(parameters)
    found = []
    centres = observed.design.means(parameters.beta)
    scales = observed._scale_of_each(parameters)
    for place in range(target.mean.shape[1]):
        (log_prob,), (means,) = with_means([with_one_changed(target, other, place)], place, n_particles, generator)
        found.append(torch.stack([log_prob, centres[:, place] + scales[..., place] * means], dim=1))
    return torch.stack(found, dim=1)
