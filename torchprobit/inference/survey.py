"""One pass over the rows at a point: the likelihood, its slope and curvature, and how noisy they are."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.inference.information import louis_information, row_scores
from torchprobit.model import Moments, Observations, Parameters, Particles
from torchprobit.model.parameters import ParameterSpace
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.samplers.base import Diagnostics, Sampler, row_blocks

#: About how many rows are drawn a second time to measure the noise.
REPEATED_ROWS = 256
#: The multiplications that the information may take; it uses fewer of the particles where all would take more.
INFORMATION_WORK = 4e9
FEWEST_INFORMATION_PARTICLES = 128


@dataclass(frozen=True, kw_only=True)
class Survey:
    """Attributes:
    score: `[D]`.
    outer_product, observed: two kinds of information `[D, D]`; the dearer and noisier second is optional.
    noise: `[n, D]`, whose sum of outer products is the score's Monte Carlo covariance.
    bias: `[D]`, of the score, from normalising the weights.
    loglik: NaN if the sampler gives no probabilities.
    """

    parameters: Parameters
    moments: Moments
    diagnostics: Diagnostics
    score: Tensor
    outer_product: Tensor
    observed: Tensor | None
    noise: Tensor
    bias: Tensor
    loglik: float
    loglik_se: float

    def errors(self, covariance: Tensor) -> Tensor:
        """The root mean square Monte Carlo error `[D]` of a Newton step with this inverse curvature `[D, D]`."""
        return ((self.noise @ covariance).square().sum(0) + (covariance @ self.bias).square()).sqrt()


def affordable_particles(n_rows: int, space: ParameterSpace) -> int:
    """How many particles of each row the observed information can afford, as a power of 2."""
    return 2 ** int(math.log2(max(1, INFORMATION_WORK / (n_rows * (space.n_outcomes + len(space.entries)) ** 2))))


def survey(
    observations: Observations,
    parameters: Parameters,
    space: ParameterSpace,
    sampler: Sampler,
    n_particles: int,
    generator: torch.Generator,
    with_observed: bool,
) -> Survey:
    """Streams the rows in blocks, so that no more than a block's particles exist at once."""
    target, total, n_rows = observations.target(parameters), observations.total, observations.total_rows()
    for_information = max(FEWEST_INFORMATION_PARTICLES, affordable_particles(n_rows, space))
    stride = max(1, n_rows // REPEATED_ROWS)
    moments, reports, score_gaps, log_prob_gaps = [], [], [], []
    score = parameters.beta.new_zeros(len(space))
    outer_product, information = score.new_zeros(2, len(space), len(space))
    for rows in row_blocks(sampler, target, n_particles):
        block = observations[rows]
        # Every stride-th row is drawn twice, in the same batch.
        own = torch.arange(len(block), device=block.weights.device)
        repeated = own[-rows.start % stride :: stride]
        batch = block[torch.cat([own, repeated])]
        particles, diagnostics = sampler(batch.target(parameters).to(PARTICLE_DTYPE), n_particles, generator)
        by_row = batch.row_moments(parameters, particles)
        scores = row_scores(batch, parameters, space, *by_row)
        log_prob = torch.full_like(batch.weights, torch.nan) if particles.log_prob is None else particles.log_prob
        n = len(block)
        score += block.weights @ scores[:n]
        outer_product.addmm_(scores[:n].T * block.weights, scores[:n])
        score_gaps.append((scores[repeated] - scores[n:]) * batch.weights[n:, None])
        log_prob_gaps.append(log_prob[repeated] - log_prob[n:])
        if with_observed:
            subset = Particles(
                particles.values[:n, :for_information], particles.log_weights[:n, :for_information].log_softmax(1)
            )
            information += louis_information(block, parameters, space, subset)
        moments.append(by_row.summed(block.weights, log_prob[:n]))
        reports.append(diagnostics)
    joined, score_gap, log_prob_gap = Moments.join(moments), torch.cat(score_gaps), torch.cat(log_prob_gaps)
    assert joined.log_prob is not None
    # A squared gap is twice a variance, and each repeated row stands for many.
    scale = len(observations) / len(score_gap) / 2
    weights = observations.weights[::stride]
    return Survey(
        parameters=parameters,
        moments=joined,
        diagnostics=Diagnostics.join(reports),
        score=total(score),
        outer_product=total(outer_product),
        observed=total(information + information.T) / 2 if with_observed else None,
        noise=observations.shards.stack_roots(score_gap * math.sqrt(scale)),
        bias=total(-scale * log_prob_gap.nan_to_num() @ score_gap),
        loglik=float(total(observations.weights @ joined.log_prob + scale * weights @ log_prob_gap.square() / 2)),
        loglik_se=math.sqrt(total(scale * (weights * log_prob_gap).square().sum())),
    )
