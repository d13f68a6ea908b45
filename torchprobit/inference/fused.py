"""A block's terms from the compiled GHK kernel, which does what `louis` does with particles that it never stores."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.inference.box_terms import BoxCurvature, BoxSlopes
from torchprobit.inference.chain import Chain
from torchprobit.inference.e_step import Terms, Wanted
from torchprobit.inference.louis import Box, boxes_of
from torchprobit.kernels.arguments import Derivatives, new_derivatives
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.samplers.base import Diagnostics
from torchprobit.samplers.ghk import fused

#: A block has about so many numbers for its rows' derivatives, and no more rows than this.
BLOCK_NUMBERS, MOST_ROWS = 2**22, 2048


def fused_blocks(model: Model, wanted: Wanted) -> list[slice]:
    p, size = model.space.n_outcomes, len(model.space)
    for_each = size + (2 * p * size if wanted.information else 0)
    # The sums over rows have size^2 numbers, so a block should have work enough to outweigh them.
    return fused.even_blocks(len(model.observations), min(MOST_ROWS, max(BLOCK_NUMBERS // for_each, 128)))


def fused_terms(
    batch: Model, point: Parameters, wanted: Wanted, n: int, tilt: bool, n_particles: int, generator: torch.Generator
) -> tuple[Terms, Tensor]:
    """The information is that of the first n rows. Also returns the hard rows, whose terms are left to the caller."""
    weights, size = batch.observations.weights, len(batch.space)
    figures, scores = weights.new_empty(4, len(weights)), weights.new_empty(len(weights), size)
    halves, count = (
        weights.new_zeros(2, size, size) if wanted.information else None,
        min(wanted.information, n_particles),
    )
    for rows, box in boxes_of(batch, point):
        own, n_own = batch[rows], int((torch.arange(len(weights), device="cpu")[rows] < n).sum())
        found = derivatives_of(box, own.observations.weights[: n_own if count else 0], count)
        figures[:, rows] = own_figures = torch.from_numpy(
            fused.run(box.target, n_particles, generator, tilt=tilt, derivatives=found).figures
        )
        by_edge, by_entry = torch.from_numpy(found.by_edge), torch.from_numpy(found.by_entry)
        slopes = BoxSlopes(box.signs, by_edge, by_entry, box.entry_map, box.given)
        figures[0, rows] += 0 if box.given is None else box.given.log_density
        scores[rows] = Chain(own, point, slopes).row_scores()
        if halves is not None and n_own:
            halves += _halves(own[:n_own], point, box, found, own_figures[3, :n_own] > 0)
    log_prob, _, ess, hard = figures
    terms = Terms(
        log_prob=log_prob,
        scores=scores,
        second_order=[] if halves is None else [halves],
        diagnostics=Diagnostics({"ess": ess}),
    )
    return terms, hard.nonzero()[:, 0]


def derivatives_of(box: Box, weights: Tensor, for_information: int) -> Derivatives:
    edges, signs = fused.single(box.edges.flatten(1)), fused.single(box.signs.flatten(1))
    precision, entries = fused.single(box.precision[None]), box.entries.contiguous().numpy()
    return new_derivatives(precision, edges, signs, entries, fused.single(weights), for_information)


def _halves(model: Model, point: Parameters, box: Box, found: Derivatives, hard: Tensor) -> Tensor:
    n, p, weights, informations = len(hard), box.signs.shape[1], model.observations.weights * ~hard, []
    g, model = p * (p + 1) // 2, model.on(replace(model.observations, weights=weights))
    by_edge = torch.from_numpy(found.by_edge[:n]).masked_fill(hard[:, None], 0)
    given = box.given and replace(box.given, pull=box.given.pull[:n])
    for half in range(2):
        by_entry, edge_edge, edge_entry = (
            torch.from_numpy(part[half, :n]) for part in (found.half_by_entry, found.edge_edge, found.edge_entry)
        )
        for part in (by_entry, edge_edge, edge_entry) if hard.any() else ():
            part[hard] = 0
        fourth, lower, second = (torch.from_numpy(part[half]) for part in (found.fourth, found.lower, found.second))
        totals = [fourth[:g, :g] / 2, lower[:p, :g], lower[p : 2 * p, g : g + p], lower[2 * p : 3 * p, g + p]]
        slopes = BoxSlopes(box.signs[:n], by_edge, by_entry, box.entry_map, given)
        curvature = BoxCurvature(edge_edge, edge_entry, box.entry_entry(totals, second, by_entry, weights))
        informations.append(Chain(model, point, slopes).information(curvature))
    return torch.stack(informations)
