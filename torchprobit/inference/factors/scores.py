"""Each row's probability and score under a factor model, from two independent halves of its particles."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.factors.transport import Transport
from torchprobit.samplers.factors import Approximation, draw


@dataclass(frozen=True)
class RowScores:
    """Attributes:
    log_prob, ess: `[n]`; `scores`, `[n, p, d]`.
    log_prob_gaps, score_gaps: draws like their Monte Carlo errors, from the two halves of the particles.
    """

    log_prob: Tensor
    scores: Tensor
    log_prob_gaps: Tensor
    score_gaps: Tensor
    ess: Tensor


def row_scores(transport: Transport, normal: Approximation, n_particles: int, generator: torch.Generator) -> RowScores:
    cells, (n, p, n_edges, _), q = transport.cells, transport.moves.shape, normal.mean.shape[1]
    factors, log_weights = draw(normal, n_particles, generator, sets=2)
    weighted, sums = pad(factors, (0, 0, 1, 0), value=1), factors.new_empty(2, n, p * n_edges, 1 + q)
    for part in cells.parts(n_particles):
        log_likelihood, g = cells[part].at(factors[part])
        log_weights[part] += log_likelihood
        weighted[part] *= (
            log_weights[part].unflatten(1, (2, -1)).log_softmax(2).clamp_(min=-30).exp_().flatten(1)[:, None]
        )
        for half, (own, powers) in enumerate(zip(g.flatten(1, 2).chunk(2, 2), weighted[part].chunk(2, 2), strict=True)):
            sums[half, part] = (powers @ own.mT).mT
    squares = torch.stack([f @ powers.mT for f, powers in zip(factors.chunk(2, 2), weighted.chunk(2, 2), strict=True)])
    scores = transport.mean_scores(sums.view(2, n, p, n_edges, -1), squares)
    halves = log_weights.unflatten(1, (2, -1)).logsumexp(2).T.double()
    # Normalising weights leaves a bias, which the plain mean of the halves has twice over.
    lean, gaps = (halves[0] - halves[1]) / 2, (scores[0] - scores[1]) / 2
    pooled = torch.addcmul(scores.mean(0), gaps, (2 * lean.tanh()).to(gaps)[:, None, None])
    log_prob = halves.logsumexp(0) - math.log(n_particles) + lean.tanh().square() / 2
    ess = 1 / (n_particles * log_weights.log_softmax(1).clamp_(min=-30).mul_(2).exp_().sum(1))
    return RowScores(log_prob, pooled, lean, gaps, ess)
