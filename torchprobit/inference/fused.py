"""A block's terms from the compiled kernels. Its scores are the slopes of GHK's own estimate, through its draws."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchprobit import kernels
from torchprobit.inference.box_terms import BoxSlopes
from torchprobit.inference.chain import Chain
from torchprobit.inference.e_step import Terms
from torchprobit.inference.fused_information import Curvatures, Effort
from torchprobit.inference.louis import Box, boxes_of
from torchprobit.kernels.arguments import Boxes, Estimates
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.samplers.base import Diagnostics
from torchprobit.samplers.ghk import fused
from torchprobit.samplers.ghk.sampler import OVERSTATED

#: A block has about so many numbers for its rows' scores and particles, and no more rows than this.
BLOCK_NUMBERS, MOST_ROWS = 2**23, 2560
#: With fewer particles, the errors that the kernel states overstate by more, and only the repeated rows tell the noise.
FEWEST_FOR_ERRORS = 256


def fused_blocks(model: Model, effort: Effort) -> list[slice]:
    for_each = len(model.space) + model.space.n_outcomes * effort.n_kept // 2
    return fused.even_blocks(len(model.observations), min(MOST_ROWS, BLOCK_NUMBERS // max(1, for_each)))


def fused_terms(
    batch: Model, point: Parameters, effort: Effort, tilt: bool, n_particles: int, generator: torch.Generator
) -> tuple[Terms, Tensor]:
    """Also returns the hard rows, whose terms are left to the caller."""
    weights, size = batch.observations.weights, len(batch.space)
    figures, scores = weights.new_empty(4, len(weights)), weights.new_empty(len(weights), size)
    halves = [weights.new_zeros(2, size, size)] if effort.n_particles else []
    for rows, box in boxes_of(batch, point):
        own, draw = batch[rows], partial(fused.new_boxes, box.target, generator=generator, tilt=tilt)
        found, slopes = _slopes(box, draw(n_particles), effort.n_kept)
        figures[:, rows] = torch.from_numpy(found.figures)
        figures[0, rows] += 0 if box.given is None else box.given.log_density
        scores[rows] = Chain(own, point, slopes).row_scores()
        if halves and (easy := own.observations.weights * (figures[3, rows] == 0)).any():
            own = own.on(replace(own.observations, weights=easy))
            halves[0] += Curvatures(own, point, box, slopes, found if effort.is_louis else draw).halves(effort)
    log_prob, error, ess, hard = figures
    if not kernels.are_enabled():  # One has just failed to compile.
        hard, halves = torch.ones_like(hard), [each.zero_() for each in halves]
    terms = Terms(
        log_prob=log_prob,
        log_prob_error=error / OVERSTATED * (n_particles >= FEWEST_FOR_ERRORS),
        scores=scores,
        second_order=halves,
        diagnostics=Diagnostics({"ess": ess}),
    )
    return terms, hard.nonzero()[:, 0]


def _slopes(box: Box, boxes: Boxes, n_kept: int) -> tuple[Estimates, BoxSlopes]:
    """A hard row has zeros for its slopes and its particles."""
    found = fused.run(boxes, gradient := fused.new_gradient(box.target, box.entries), n_kept)
    for part in (*found[1:], *gradient[1:]) if (hard := found.figures[3] > 0).any() else ():
        part[hard[: len(part)]] = 0
    by_edge = torch.from_numpy(gradient.by_edge)
    by_edge = by_edge[..., 0] + by_edge[..., 1] if box.signs.shape[2] == 1 else by_edge.flatten(1)
    return found, BoxSlopes(box.signs, by_edge, torch.from_numpy(gradient.by_entry), box.entry_map, box.given)
