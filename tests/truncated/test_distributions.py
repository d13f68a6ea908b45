import math

import numpy as np
import pytest
import torch
from exact import one_factor_orthants
from scipy import stats

from torchprobit import ProbitError
from torchprobit.model import Particles
from torchprobit.samplers import GHK, SMC, Gibbs, Rejection
from torchprobit.truncated import MultivariateProbitLoss, TruncatedMultivariateNormal, TruncatedMultivariateStudentT

LOC = torch.tensor([0.3, -0.8, 0.1], dtype=torch.float64)
MATRICES = torch.tensor(
    [[[1, 0.6, -0.3], [0.6, 2, 0.2], [-0.3, 0.2, 0.5]], [[1, -0.4, 0.5], [-0.4, 1, 0], [0.5, 0, 1]]],
    dtype=torch.float64,
)
LOWER, UPPER = torch.tensor([[-0.5, 0, -math.inf], [1, math.inf, 0.4]], dtype=torch.float64)


def law(dof, **settings):
    if dof is None:
        return TruncatedMultivariateNormal(LOC, MATRICES, LOWER, UPPER, **settings)
    return TruncatedMultivariateStudentT(dof, LOC, MATRICES, LOWER, UPPER, **settings)


def untruncated(dof, row):
    matrix = MATRICES[row]
    return (
        stats.multivariate_normal(LOC, matrix, seed=0)
        if dof is None
        else stats.multivariate_t(LOC, matrix, dof, seed=0)
    )


def by_rejection(dof, row, size=500_000):
    draws = untruncated(dof, row).rvs(size)
    return draws[((draws > LOWER.numpy()) & (draws <= UPPER.numpy())).all(1)]


@pytest.mark.slow
@pytest.mark.parametrize("dof", [None, 1, 6])
def test_exact_draws_have_the_law(dof, generator):
    draws = law(dof).sample((20_000,), generator=generator).numpy()
    for row in range(2):
        for direction in [*np.eye(3), np.array([1, -1, 2])]:
            assert stats.ks_2samp(draws[:, row] @ direction, by_rejection(dof, row) @ direction).pvalue > 1e-4
        ranks = stats.rankdata(draws[:, row, 0])
        assert abs(np.corrcoef(ranks[1:], ranks[:-1])[0, 1]) < 4 / math.sqrt(len(draws))


def test_exact_draws_far_in_the_tail(generator):
    mean, _, covariance, lower, upper = one_factor_orthants(2, 8, depth=15)
    tail = TruncatedMultivariateNormal(mean, covariance, lower, upper, n_particles=2**15)
    draws = tail.sample((2000,), generator=generator)
    assert ((draws.mean(0) - tail.mean).abs() < 4.5 * draws.std(0) / math.sqrt(2000)).all()


def test_the_work_for_exact_draws_is_bounded(generator):
    with pytest.raises(ProbitError, match="Raise max_proposals"):
        law(None).sample((1000,), generator=generator, max_proposals=1)


@pytest.mark.parametrize("dof", [None, 6])
def test_density_and_moments(dof):
    truncated, point = law(dof, n_particles=2**15), torch.tensor([0.2, 0.5, -1.0], dtype=torch.float64)
    for row in range(2):
        kept = by_rejection(dof, row)
        exact = untruncated(dof, row).logpdf(point) - math.log(len(kept) / 500_000)
        assert abs(truncated.log_prob(point)[row] - exact) < 4 / math.sqrt(len(kept))
        centred = kept - kept.mean(0)
        for found, terms in (
            (truncated.mean, kept),
            (truncated.covariance_matrix, centred[:, :, None] * centred[:, None]),
        ):
            assert (abs(found[row].numpy() - terms.mean(0)) < 4.5 * terms.std(0) / math.sqrt(len(kept))).all()


@pytest.mark.slow
@pytest.mark.parametrize("dof", [None, 6])
@pytest.mark.parametrize("sampler", [GHK(), SMC(), SMC(kernel="gibbs"), Gibbs(), Rejection()])
def test_weighted_samples_from_every_sampler(sampler, dof, generator):
    values, log_weights = law(dof).expand((24, 2)).weighted_sample(512, sampler=sampler, generator=generator)
    means = (values * log_weights.exp()[..., None]).sum(0).numpy()
    for row in range(2):
        kept = by_rejection(dof, row)
        error = np.sqrt(means[:, row].var(0, ddof=1) / 24 + kept.var(0) / len(kept))
        assert (abs(means[:, row].mean(0) - kept.mean(0)) < 4.5 * error).all()


def test_the_particles_sufficient_statistics(generator):
    values = torch.randn(2, 50, 3, generator=generator, dtype=torch.float64)
    moments = Particles.equally_weighted(values).moments(torch.tensor([1, 3]).double())
    assert torch.allclose(moments.mean, values.mean(1))
    assert torch.allclose(moments.scatter, values[0].T.cov(correction=0) + 3 * values[1].T.cov(correction=0))


def test_it_behaves_as_a_torch_distribution():
    loc = LOC.float().requires_grad_()
    truncated = TruncatedMultivariateNormal(loc, MATRICES[:1].float(), LOWER.float(), UPPER.float(), validate_args=True)
    torch.manual_seed(0)
    draws = truncated.sample((5, 4))
    torch.manual_seed(0)
    assert (draws.shape, draws.dtype) == ((5, 4, 1, 3), torch.float32)
    assert draws.equal(truncated.sample((5, 4)))
    assert truncated.log_prob(draws[:, :, 0]).shape == (5, 4)
    (score,) = torch.autograd.grad(truncated.log_prob(draws).mean(), loc)
    assert torch.allclose(score, MATRICES[0].float().inverse() @ (draws.mean((0, 1)) - truncated.mean)[0], atol=0.01)
    with pytest.raises(ValueError, match="support"):
        truncated.log_prob(torch.full((3,), 9.0))
    assert law(None, validate_args=False).log_prob(torch.full((3,), 9.0)).isneginf().all()
    with pytest.raises(ProbitError, match="is empty"):
        TruncatedMultivariateNormal(LOC, MATRICES, 1.0, 0.0)
    with pytest.raises(ProbitError, match=r"at least 2\.1 degrees"):
        _ = law(2).variance


def test_the_loss_is_the_likelihood_with_missing_labels_left_open():
    loss = MultivariateProbitLoss(2, reduction="none", n_particles=4096).eval()
    loss.slopes.data.fill_(0.75)
    found = loss(torch.tensor([[0.0, 0.0], [0.4, 2.0]]), torch.tensor([[1.0, 0.0], [0.0, math.nan]]))
    assert found.tolist() == pytest.approx(
        [-math.log(0.25 - math.asin(0.6) / math.tau), -stats.norm.logcdf(-0.4)], abs=1e-4
    )
    with pytest.raises(ProbitError, match="0, 1 or NaN"):
        loss(torch.zeros(2), torch.tensor([0.5, 1]))


@pytest.mark.parametrize(
    ("dof", "lower", "moment", "exact"),
    [
        (1.1, 0.0, "mean", 2 * 1.1 / 0.1 * stats.t.pdf(0, 1.1)),
        (2.1, -math.inf, "variance", 21),
        (3, -math.inf, "variance", 3),
    ],
)
def test_moments_of_heavy_tails(dof, lower, moment, exact):
    found = getattr(TruncatedMultivariateStudentT(dof, torch.zeros(30, 1), torch.eye(1), lower, math.inf), moment)
    assert abs(found.mean() - exact) < 4 * found.std() / math.sqrt(30) + 1e-3 < 0.01 * exact
