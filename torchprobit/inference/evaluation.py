"""One pass over the rows at a point: the objective, its slope and curvature, and how noisy they are.

With particles, the score is Fisher's and the information Louis's (see `louis`). Some rows are drawn twice, and
the gaps between their two draws give the noise. Up to three normal outcomes need no particles (see `exact`).
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.exact import exact_blocks, exact_terms
from torchprobit.inference.likelihood import repeat_stride, summed_log_probs
from torchprobit.inference.louis import Draws, particle_information, particle_scores
from torchprobit.model import Moments, Parameters
from torchprobit.model.objective import Objective
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.samplers.base import Diagnostics, Sampler, row_blocks


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The score and the informations include the prior's.

    Attributes:
        loglik: NaN if the sampler gives no probabilities.
        score: `[D]`.
        outer_product, observed: two kinds of information `[D, D]`; the costlier and noisier second is optional.
        observed_noise: `[D, D]`, a draw like the Monte Carlo error of the observed information.
        noise: `[n, D]`, whose sum of outer products is the score's Monte Carlo covariance; n is 0 if it is exact.
        bias: `[D]`, of the score, from normalising the weights.
        moments: what an M step needs, if it was asked for.
    """

    parameters: Parameters
    loglik: float
    loglik_se: float
    log_prior: float = 0.0
    score: Tensor
    outer_product: Tensor
    observed: Tensor | None
    observed_noise: Tensor | None = None
    noise: Tensor
    bias: Tensor
    moments: Moments | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    @property
    def value(self) -> float:
        return self.loglik + self.log_prior

    @property
    def is_exact(self) -> bool:
        return not len(self.noise)

    def error_of_standard_errors(self, covariance: Tensor) -> float:
        """The largest share by which noise in the observed information moves one, to first order."""
        if self.observed_noise is None or not covariance.any():
            return 0.0
        return float(
            ((covariance @ self.observed_noise * covariance).sum(1) / covariance.diagonal()).nan_to_num().abs().max()
            / 2
        )

    def errors(self, covariance: Tensor) -> Tensor:
        """The root mean square Monte Carlo error `[n]` of `score @ covariance`, for a matrix `[D, n]`."""
        return ((self.noise @ covariance).square().sum(0) + (self.bias @ covariance).square()).sqrt()


def evaluate_exactly(objective: Objective, point: Parameters) -> Evaluation:
    observations, space, total = objective.observations, objective.space, objective.observations.total
    loglik, score = point.sigma.new_zeros(()), point.sigma.new_zeros(len(space))
    outer_product, information = score.new_zeros(2, len(space), len(space))
    for rows in exact_blocks(observations, space):
        block = observations[rows]
        log_prob, scores, observed = exact_terms(block, point, space)
        loglik += block.weights @ log_prob
        score += block.weights @ scores
        outer_product.addmm_(scores.T * block.weights, scores)
        information += observed
    plain = Evaluation(
        parameters=point,
        loglik=float(total(loglik)),
        loglik_se=0.0,
        score=total(score),
        outer_product=total(outer_product),
        observed=total(information + information.T) / 2,
        noise=score.new_zeros(0, len(space)),
        bias=torch.zeros_like(score),
    )
    return _with_prior(objective, plain)


def evaluate(
    objective: Objective,
    point: Parameters,
    sampler: Sampler,
    n_particles: int,
    generator: torch.Generator,
    for_information: int = 0,
    with_moments: bool = False,
) -> Evaluation:
    """Streams the rows in blocks, so that no more than a block's particles exist at once.

    The observed information comes from the first `for_information` particles of each row, if that is not 0.
    """
    observations, space, total = objective.observations, objective.space, objective.observations.total
    stride, with_observed = repeat_stride(observations), for_information > 0
    moments, reports, score_gaps, log_probs, log_prob_gaps = [], [], [], [], []
    score = point.sigma.new_zeros(len(space))
    outer_product, halves = score.new_zeros(len(space), len(space)), score.new_zeros(2, len(space), len(space))
    for rows in row_blocks(sampler, observations.target(point), n_particles):
        block = observations[rows]
        # Every stride-th row is drawn twice, in the same batch.
        own = torch.arange(len(block), device=block.weights.device)
        repeated = own[-rows.start % stride :: stride]
        batch = block[torch.cat([own, repeated])]
        target = batch.target(point).to(PARTICLE_DTYPE)
        particles, diagnostics = sampler(target, n_particles, generator)
        scores = particle_scores(batch, point, space, draws := Draws.of(target, particles, generator))
        if not scores.isfinite().all():
            raise ProbitError("The sampler returned particles or weights that are NaN or infinite.")
        log_prob = torch.full_like(batch.weights, torch.nan) if particles.log_prob is None else particles.log_prob
        n = len(block)
        log_probs.append(log_prob[:n])
        score += block.weights @ scores[:n]
        outer_product.addmm_(scores[:n].T * block.weights, scores[:n])
        if with_observed:
            parts = draws[:n].halves(min(for_information, n_particles))
            halves += torch.stack([particle_information(block, point, space, part) for part in parts])
        score_gaps.append((scores[repeated] - scores[n:]) * block.weights[repeated, None])
        log_prob_gaps.append(log_prob[repeated] - log_prob[n:])
        if with_moments:
            moments.append(batch.row_moments(point, particles).summed(block.weights, log_prob[:n]))
        reports.append(diagnostics)
    score_gap, log_prob_gap = torch.cat(score_gaps), torch.cat(log_prob_gaps)
    # A squared gap is twice a variance, and each repeated row stands for many.
    scale = len(observations) / len(score_gap) / 2
    loglik, loglik_se = summed_log_probs(observations, torch.cat(log_probs), log_prob_gap, stride)
    outer_product = total(outer_product)
    informed = outer_product.diagonal() > 0  # Of a parameter that no row informs, Louis's terms hold only noise.
    first, second = total(halves + halves.mT) / 2 * informed.outer(informed) if with_observed else halves
    plain = Evaluation(
        parameters=point,
        loglik=loglik,
        loglik_se=loglik_se,
        score=total(score),
        outer_product=outer_product,
        observed=(first + second) / 2 if with_observed else None,
        observed_noise=(first - second) / 2 if with_observed else None,
        noise=observations.shards.stack_roots(score_gap * math.sqrt(scale)),
        bias=total(-scale * log_prob_gap.nan_to_num() @ score_gap),
        moments=Moments.join(moments) if with_moments else None,
        diagnostics=Diagnostics.join(reports),
    )
    return _with_prior(objective, plain)


def _with_prior(objective: Objective, plain: Evaluation) -> Evaluation:
    if objective.prior is None:
        return plain
    score, information = objective.prior.derivatives(plain.parameters, objective.space)
    return replace(
        plain,
        log_prior=objective.prior.log_density(plain.parameters),
        score=plain.score + score,
        outer_product=plain.outer_product + information,
        observed=None if plain.observed is None else plain.observed + information,
    )
