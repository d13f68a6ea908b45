"""A block's terms from the compiled GHK kernels. The scores are derivatives of the estimate, through its draws."""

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
from torchprobit.numerics.compiled import LANES
from torchprobit.numerics.slicing import even_slices
from torchprobit.samplers.base import Diagnostics
from torchprobit.samplers.ghk import fused
from torchprobit.samplers.ghk.sampler import OVERSTATED

#: A block holds about this many numbers for its scores and particles, and at most this many rows. They affect only
#: speed and memory.
BLOCK_NUMBERS, MOST_ROWS = 2**23, 2560
#: With fewer particles than this, the kernel's stated errors are too large by an unknown factor, so only the repeated
#: rows measure the noise.
FEWEST_FOR_ERRORS = 256


def fused_blocks(model: Model, effort: Effort) -> list[slice]:
    for_each = len(model.space) + model.space.n_outcomes * effort.n_kept // 2
    return even_slices(len(model.observations), min(MOST_ROWS, BLOCK_NUMBERS // max(1, for_each)), LANES)


def fused_terms(
    batch: Model, point: Parameters, effort: Effort, tilt: bool, n_particles: int, generator: torch.Generator
) -> tuple[Terms, Tensor]:
    """The block's terms, and its hard rows: those that float32 cannot integrate, which are left to the caller."""
    weights, size = batch.observations.weights, len(batch.space)
    figures = weights.new_empty(4, len(weights))
    scores = weights.new_empty(len(weights), size)
    halves = [weights.new_zeros(2, size, size)] if effort.n_particles else []
    for rows, box in boxes_of(batch, point):
        part = batch[rows]
        draw = partial(fused.new_boxes, box.target, generator=generator, tilt=tilt)
        found, slopes = _slopes(box, draw(n_particles), effort.n_kept)
        figures[:, rows] = torch.from_numpy(found.figures)
        figures[0, rows] += 0 if box.given is None else box.given.log_density
        scores[rows] = Chain(part, point, slopes).row_scores()
        if halves and (easy := part.observations.weights * (figures[3, rows] == 0)).any():
            part = part.on(replace(part.observations, weights=easy))
            halves[0] += Curvatures(part, point, box, slopes, found if effort.is_louis else draw).halves(effort)
    log_prob, error, ess, hard = figures
    if not kernels.are_enabled():  # A kernel has just failed to compile, so every row goes back to the caller.
        hard = torch.ones_like(hard)
        halves = [each.zero_() for each in halves]
    terms = Terms(
        log_prob=log_prob,
        log_prob_error=error / OVERSTATED * (n_particles >= FEWEST_FOR_ERRORS),
        scores=scores,
        second_order=halves,
        diagnostics=Diagnostics({"ess": ess}),
    )
    return terms, hard.nonzero()[:, 0]


def _slopes(box: Box, boxes: Boxes, n_kept: int) -> tuple[Estimates, BoxSlopes]:
    """Run the kernel, and return its estimates and derivatives. A hard row gets zeros for its slopes and particles."""
    gradient = fused.new_gradient(box.target, box.entries)
    found = fused.run(boxes, gradient, n_kept)
    hard = found.figures[3] > 0
    for part in (*found[1:], *gradient[1:]) if hard.any() else ():
        part[hard[: len(part)]] = 0
    by_edge = torch.from_numpy(gradient.by_edge)
    by_edge = by_edge[..., 0] + by_edge[..., 1] if box.signs.shape[2] == 1 else by_edge.flatten(1)
    return found, BoxSlopes(box.signs, by_edge, torch.from_numpy(gradient.by_entry), box.entry_map, box.given)
