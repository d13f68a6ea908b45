"""One E step's account of a point: the model's value there, its slope and curvature, and how noisy they are."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprobit.inference.e_step import Integrator, Wanted, e_step
from torchprobit.inference.likelihood import LogLikelihood
from torchprobit.model import Moments, Parameters
from torchprobit.model.model import Model
from torchprobit.samplers.base import Diagnostics


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The score and the informations include the prior's.

    Attributes:
        loglik: NaN if the sampler gives no probabilities.
        score: `[D]`.
        outer_product, observed: two kinds of information `[D, D]`; the costlier and noisier second is optional.
        observed_noise: `[D, D]`, a draw like the Monte Carlo error of the observed information.
        moved: how far, in the trust region's metric, the point is from where the observed information was taken.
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
    moved: float = 0.0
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

    def with_information_of(self, other: "Evaluation", distance: float) -> "Evaluation":
        return replace(self, observed=other.observed, observed_noise=other.observed_noise, moved=other.moved + distance)

    def errors(self, covariance: Tensor) -> Tensor:
        """The root mean square Monte Carlo error `[n]` of `score @ covariance`, for a matrix `[D, n]`."""
        return ((self.noise @ covariance).square().sum(0) + (self.bias @ covariance).square()).sqrt()


def evaluate(
    model: Model, point: Parameters, integrator: Integrator, information: int = 0, moments: bool = False
) -> Evaluation:
    """The observed information comes from the first `information` particles of each row; with none, only if exact."""
    observations, size, total = model.observations, len(model.space), model.observations.total
    loglik, parts, score_gaps = LogLikelihood(observations), [], []
    (score, bias), products = point.sigma.new_zeros(2, size), point.sigma.new_zeros(3, size, size)
    wanted = Wanted(scores=True, information=information, moments=moments, noise=True)
    for block in e_step(model, point, integrator, wanted):
        terms, scores, gaps = block.terms, block.terms.scores, block.gaps.scores
        assert scores is not None
        assert gaps is not None
        assert terms.outer_product is not None
        loglik.add(block)
        score += block.weights @ scores
        products[0] += terms.outer_product
        if terms.halves is not None:
            products[1:] += terms.halves
        score_gaps.append(gaps * block.weights[block.repeated, None])
        bias -= block.gaps.log_prob.nan_to_num() @ score_gaps[-1]
        parts.append((terms.moments, terms.diagnostics))
    # A squared gap is twice a variance, and each repeated row stands for many.
    scale, outer_product, (value, error) = loglik.rows_per_repeat / 2, total(products[0]), loglik.value_and_error()
    observed, observed_noise, noise = None, None, torch.cat(score_gaps) * math.sqrt(scale)
    if integrator.is_exact:
        observed = total(products[1] + products[1].T) / 2
    elif information:
        informed = outer_product.diagonal() > 0  # Of a parameter that no row informs, Louis's terms hold only noise.
        first, second = total(products[1:] + products[1:].mT) / 2 * informed.outer(informed)
        observed, observed_noise = (first + second) / 2, (first - second) / 2
    plain = Evaluation(
        parameters=point,
        loglik=value,
        loglik_se=error,
        score=total(score),
        outer_product=outer_product,
        observed=observed,
        observed_noise=observed_noise,
        noise=noise if integrator.is_exact else observations.shards.stack_roots(noise),
        bias=total(scale * bias),
        moments=Moments.join([own for own, _ in parts if own is not None]) if moments else None,
        diagnostics=Diagnostics.join([diagnostics for _, diagnostics in parts]),
    )
    return _with_prior(model, plain)


def _with_prior(model: Model, plain: Evaluation) -> Evaluation:
    if model.prior is None:
        return plain
    score, information = model.prior.derivatives(plain.parameters, model.space)
    return replace(
        plain,
        log_prior=model.prior.log_density(plain.parameters, model.space),
        score=plain.score + score,
        outer_product=plain.outer_product + information,
        observed=None if plain.observed is None else plain.observed + information,
    )
