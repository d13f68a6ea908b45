"""Each row's probability and score under a factor model, from two independent halves of its particles."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.inference.factors.transport import Transport
from torchprobit.samplers.factors import Approximation, draw


@dataclass(frozen=True)
class RowScores:
    """The results for n rows.

    Attributes:
        log_prob, ess: `[n]`; `scores`, `[n, p, d]`.
        log_prob_gaps, score_gaps: random draws of the size of their Monte Carlo errors, from the two halves of the
            particles.
    """

    log_prob: Tensor
    scores: Tensor
    log_prob_gaps: Tensor
    score_gaps: Tensor
    ess: Tensor


def row_scores(transport: Transport, normal: Approximation, n_particles: int, generator: torch.Generator) -> RowScores:
    cells = transport.cells
    _, p, n_edges, _ = transport.moves.shape
    q = normal.mean.shape[1]
    factors, log_weights = draw(normal, n_particles, generator, sets=2)
    sums, squares = cells.means(factors, log_weights).split([p * n_edges, q], dim=2)
    scores = transport.mean_scores(sums.unflatten(2, (p, n_edges)), squares)
    halves = log_weights.unflatten(1, (2, -1)).logsumexp(2).T.double()
    # Normalising the weights leaves a bias. The plain mean of the halves has it twice over, so the jackknife removes
    # it.
    imbalance, gaps = (halves[0] - halves[1]) / 2, (scores[0] - scores[1]) / 2
    pooled = torch.addcmul(scores.mean(0), gaps, (2 * imbalance.tanh()).to(gaps)[:, None, None])
    log_prob = halves.logsumexp(0) - math.log(n_particles) + imbalance.tanh().square() / 2
    ess = 1 / (n_particles * log_weights.log_softmax(1).clamp_(min=-30).mul_(2).exp_().sum(1))
    return RowScores(log_prob, pooled, imbalance, gaps, ess)
