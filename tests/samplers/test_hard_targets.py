"""Far tails and many dimensions, against one-factor models, whose probability is a one-dimensional integral."""

import numpy as np
import pytest
import torch
from scipy.special import log_ndtr, logsumexp
from scipy.stats import norm, truncnorm

from torchprobit.model import Target
from torchprobit.samplers import GHK, SMC, Gibbs


def one_factor(p, depth, rows):
    loadings = np.linspace(-0.6, 0.8, p)
    sigma = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    factor = np.linspace(-40, 40, 80001)
    integrand = norm.logpdf(factor) + log_ndtr((factor[:, None] * loadings - depth) / np.sqrt(1 - loadings**2)).sum(1)
    mean = torch.full((rows, p), -float(depth))
    target = Target(mean, torch.tensor(sigma).float(), torch.zeros_like(mean), torch.full_like(mean, torch.inf))
    return target, logsumexp(integrand) + np.log(factor[1] - factor[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "p", "depth"),
    [
        (SMC(), 3, 5),
        (SMC(), 12, 0),
        (GHK(), 4, 20),
        (GHK(), 60, 0),
        (GHK(), 100, 1),
        (GHK(tilt=False, resample_from=2), 30, 1),
        (GHK(tilt=False), 3, 7),
    ],
)
def test_log_probability(sampler, p, depth, generator, backend):
    target, exact = one_factor(p, depth, rows=24)
    ratio = (sampler(target, 1024, generator)[0].log_prob - exact).exp()
    rounding = 1e-6 * abs(exact)
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / 24**0.5 + rounding
    assert ratio.log().std() < 1  # The ratio itself is too skewed for its spread to be judged from 24 rows.


def test_gibbs_is_right_far_in_the_tail(generator, backend):
    mean = torch.tensor([[-30.0, 0.0]]).repeat(30, 1)
    lower = torch.tensor([[0.0, -torch.inf]]).repeat(30, 1)
    target = Target(mean, torch.tensor([[1, 0.5], [0.5, 1]]), lower, torch.full_like(mean, torch.inf))
    means = Gibbs()(target, 512, generator)[0].mean_and_covariance()[0]
    first = truncnorm.mean(30, np.inf)
    assert ((means.mean(0) - torch.tensor([first - 30, first / 2])).abs() < 4 * means.std(0) / 30**0.5).all()
