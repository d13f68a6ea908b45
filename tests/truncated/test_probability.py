import math

import numpy as np
import pytest
import torch
from exact import factor_integrand, one_factor_log_prob, one_factor_orthants
from scipy import stats
from scipy.integrate import quad

from torchprobit import ProbitError, box_log_prob
from torchprobit.inference.exact import exact_log_prob
from torchprobit.model import Target
from torchprobit.model.structures import Markov

INF = math.inf


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def pair(rho):
    return tensor([[1, rho], [rho, 1]])


@pytest.mark.parametrize(
    ("n", "p", "depth", "limit"), [(200, 8, 0, 1e-3), (30, 100, 0, 5e-2), (50, 8, 15, 1e-2), (12, 330, 0, 5e-2)]
)
def test_one_factor_orthants(n, p, depth, limit):
    mean, loadings, covariance, lower, upper = one_factor_orthants(n, p, depth=depth)
    exact = one_factor_log_prob(mean, loadings, lower, upper)
    found, error = box_log_prob(mean, covariance, lower, upper, return_error=True)
    assert not depth or exact.mean() < -900
    assert (found - exact).square().mean().sqrt() < limit
    assert ((found - exact).abs() < 2 * error).double().mean() > 0.9
    assert ((found - exact).abs() < 5 * error).all()
    assert error.mean() < limit


@pytest.mark.parametrize("rho", [0.9, 0.9999])
def test_a_long_series_with_intervals_and_scales(rho):
    p, generator = 310, torch.Generator().manual_seed(0)
    steps, scales = torch.arange(p).double(), torch.linspace(0.1, 50, p).double()
    correlations = rho ** (steps[:, None] - steps).abs()
    draw = torch.linalg.cholesky(correlations) @ torch.randn(p, generator=generator, dtype=torch.float64)
    lower, upper = draw.floor().where(steps % 3 > 0, -INF) - 0.5, (draw.floor() + 1.5).where(steps % 5 > 0, INF)
    exact = exact_log_prob(
        Target(draw[None] * 0, Markov(torch.full((p - 1,), rho, dtype=draw.dtype)), lower[None], upper[None])
    )
    box = correlations * scales.outer(scales), lower * scales, upper * scales
    found, error = box_log_prob(draw * 0, *box, n_particles=4096, return_error=True)
    assert abs(found - exact) < 4 * error < 1


@pytest.mark.slow
@pytest.mark.parametrize("depth", [0, 15])
def test_gradients_are_the_integrals(depth):
    mean, loadings, _, lower, upper = one_factor_orthants(4, 5, depth=depth)
    lower[:, 0], upper[:, 0], lower[0, 1], upper[0, 1] = -0.3, 0.8, -INF, INF
    leaves = [part.requires_grad_() for part in (mean, loadings, lower, upper)]
    covariance = loadings.outer(loadings) + (1 - loadings**2).diag()

    def gradient(log_prob):
        return torch.cat([part.flatten() for part in torch.autograd.grad(log_prob.sum(), leaves, retain_graph=True)])

    exact = gradient(one_factor_log_prob(*leaves))
    runs = torch.stack([gradient(box_log_prob(mean, covariance, lower, upper, seed=seed)) for seed in range(30)])
    assert ((runs.mean(0) - exact).abs() <= 5 * runs.std(0) / math.sqrt(30) + 1e-9).all()
    assert (runs - exact).norm(dim=1).max() < 0.02 * exact.norm()


def test_backward_keeps_no_particles():
    mean, _, covariance, lower, upper = one_factor_orthants(3, 4)
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda saved: kept.append(saved.numel()) or saved, lambda saved: saved
    ):
        box_log_prob(mean.requires_grad_(), covariance, lower, upper, n_particles=2**17)
    assert 0 < max(kept) <= 16


@pytest.mark.slow
@pytest.mark.parametrize("dof", [1, 4.5, 60])
def test_student_t_agrees_with_scipy(dof):
    mean, _, covariance, lower, upper = one_factor_orthants(3, 3)
    lower[0, 0], upper[0, 0] = -0.5, 1.0
    found, error = box_log_prob(mean, covariance, lower, upper, dof=dof, return_error=True)
    for row in range(3):
        law = stats.multivariate_t(mean[row], covariance, df=dof)
        exact = law.cdf(upper[row].numpy(), lower_limit=lower[row].numpy(), maxpts=200_000, random_state=0)
        assert abs(found[row] - math.log(exact)) < 4 * error[row]


@pytest.mark.parametrize(("dof", "edge"), [(3, 0.5), (3, 1e4), (200, 40.0)])
def test_student_t_tails_and_their_slope(dof, edge):
    lower = tensor([edge]).requires_grad_()
    found, error = box_log_prob(tensor([0.0]), tensor([[1.0]]), lower, INF, dof=dof, return_error=True)
    assert abs(found.item() - stats.t.logsf(edge, dof)) < 4 * error
    hazard = math.exp(stats.t.logpdf(edge, dof) - stats.t.logsf(edge, dof))
    assert torch.autograd.grad(found, lower)[0].item() == pytest.approx(-hazard, rel=0.01)


def test_batch_shapes_broadcast_and_dtype_follows():
    rho = torch.tensor([-0.5, 0.2, 0.7])
    covariance = torch.eye(2) + rho[:, None, None] * (1 - torch.eye(2))
    found, error = box_log_prob(torch.zeros(4, 1, 2), covariance, 0, INF, return_error=True)
    assert (found.shape, found.dtype) == ((4, 3), torch.float32)
    assert ((found - (0.25 + rho.asin() / math.tau).log()).abs() < 4 * error).all()


@pytest.mark.parametrize("rho", [0.9999, -0.9999])
def test_correlations_near_one(rho):
    found, error = box_log_prob(tensor([0, 0]), pair(rho), 0, INF, return_error=True)
    assert abs(found - math.log(0.25 + math.asin(rho) / math.tau)) < 4 * error < 0.01


def test_variances_of_very_different_size():
    mean, loadings, covariance, lower, upper = one_factor_orthants(20, 4)
    scale = tensor([0.05, 1e6, 1, 300]).sqrt()
    found, error = box_log_prob(mean * scale, covariance * scale.outer(scale), lower, upper, return_error=True)
    assert ((found - one_factor_log_prob(mean, loadings, lower, upper)).abs() < 4 * error).all()


@pytest.mark.parametrize("width", [1e-12, 1e-6, 5e-3])
def test_a_narrow_box(width):
    mean, lower = tensor([0.2, -0.1]).requires_grad_(), tensor([1.5, 0])
    upper = tensor([1.5 + width, INF]).requires_grad_()
    true_width = upper[0].item() - 1.5

    def density(share):
        z = 1.3 + share * true_width
        return stats.norm.pdf(z) * stats.norm.cdf((0.6 * z - 0.1) / 0.8)

    found, error = box_log_prob(mean, pair(0.6), lower, upper, return_error=True)
    assert abs(found.item() - math.log(true_width * quad(density, 0, 1)[0])) < 4 * error < 1e-3
    by_mean, by_upper = torch.autograd.grad(found, [mean, upper])
    assert by_upper[0].item() == pytest.approx(1 / true_width, rel=0.01)
    assert by_mean[1].item() == pytest.approx(stats.norm.pdf(0.85) / stats.norm.cdf(0.85) / 0.8, abs=0.01)


def test_one_coordinate_is_exact():
    mean, variance = tensor([[0.3], [-90.0]]).requires_grad_(), tensor([[4.0]]).requires_grad_()
    assert box_log_prob(mean, variance, 0, INF).tolist() == pytest.approx(stats.norm.logcdf([0.15, -45]), rel=1e-13)
    assert torch.autograd.gradcheck(box_log_prob, (mean, variance, tensor([0.1]).requires_grad_(), 2.0))


def test_empty_boxes_batches_and_all_of_space():
    mean = torch.zeros(4, 2, dtype=torch.float64, requires_grad=True)
    lower, upper = (
        tensor([[0, 1], [0, 2], [-INF, -INF], [-1e300, 0]]),
        tensor([[1, 1], [1, 1], [INF, INF], [1e300, INF]]),
    )
    found = box_log_prob(mean, pair(0.5), lower, upper)
    assert found.tolist() == pytest.approx([-INF, -INF, 0, math.log(0.5)], abs=1e-6)
    (gradient,) = torch.autograd.grad(found.exp().sum(), mean)
    assert np.allclose(gradient[:3], 0)
    assert box_log_prob(torch.zeros(0, 5, 2), pair(0.5), 0, INF).shape == (0, 5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mean": tensor([[0, 0], [0, math.nan]])}, r"mean is NaN or infinite at batch index \[1\]"),
        ({"upper": tensor([math.nan, 0])}, "upper bound is NaN"),
        (
            {"covariance": torch.stack([pair(0), pair(0.5), pair(1.1)])[None]},
            r"index \[0, 2\] is not positive definite",
        ),
        ({"covariance": tensor([[1, 0.5], [0, 1]])}, "not symmetric"),
        ({"covariance": pair(math.nan)}, "NaN"),
        ({"mean": tensor([0, 0, 0])}, "do not broadcast"),
        ({"dof": 0}, "dof"),
        ({"n_particles": 1}, "n_particles"),
        ({"lower": 1e200}, "too far in the tail"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(ProbitError, match=cause):
        box_log_prob(**{"mean": tensor([0, 0]), "covariance": pair(0.3), "lower": 0, "upper": INF, **changes})


def equal_correlations(p, rho):
    return torch.full((p, p), rho, dtype=torch.float64).fill_diagonal_(1)


def by_fine_integral(rho, lower, upper):
    """The one-factor integral on a grid fine enough for a correlation near 1."""
    nodes = torch.linspace(-8, 8, 40_001, dtype=torch.float64).expand(len(lower), -1)
    terms = factor_integrand(nodes, lower * 0, torch.full_like(lower[0], math.sqrt(rho)), lower, upper)
    return terms.logsumexp(1) + math.log(4e-4 / math.sqrt(math.tau))


@pytest.mark.slow
@pytest.mark.parametrize("p", [3, 8])
def test_two_sided_boxes_under_a_nearly_singular_covariance(p, generator):
    lower = torch.rand(30, p, generator=generator, dtype=torch.float64) * 1.2
    found, error = box_log_prob(lower * 0, equal_correlations(p, 0.9999), lower, lower + 1, return_error=True)
    assert ((found - by_fine_integral(0.9999, lower, lower + 1)).abs() < 5 * error).all()
    assert error.max() < 0.02


def test_gradients_under_a_nearly_singular_covariance():
    lower = torch.zeros(20, 10, dtype=torch.float64, requires_grad=True)
    log_prob = box_log_prob(lower.detach(), equal_correlations(10, 0.9999), lower, INF, n_particles=2**14)
    (found,) = torch.autograd.grad(log_prob.sum(), lower)
    (expected,) = torch.autograd.grad(by_fine_integral(0.9999, lower[:1], lower[:1] + 50).sum(), lower)
    allowed = 4 * found.std(0) / math.sqrt(20)
    assert ((found.mean(0) - expected[0]).abs() < allowed).all()
    assert (allowed < 0.03 * expected[0].abs()).all()  # So a bias of 3% in any entry would show.


def test_the_error_allows_for_edges_that_no_particle_reaches():
    edge = torch.full((30, 10), 4.0, dtype=torch.float64)
    found, error = box_log_prob(edge * 0, equal_correlations(10, 0.99), -INF, edge, return_error=True)
    assert ((found - by_fine_integral(0.99, -10 * edge[:1], edge[:1])).abs() < 4 * error).all()


def test_second_derivatives_are_refused():
    with pytest.raises(ProbitError, match="no second derivatives"):
        torch.autograd.functional.hessian(lambda mean: box_log_prob(mean, pair(0.5), 0, INF), tensor([0, 0]))


@pytest.mark.parametrize("dof", [1e5, 1e15, 1e300])
def test_very_many_degrees_of_freedom(dof):
    found, error = box_log_prob(tensor([0, 0]), pair(0.5), 0, INF, dof=dof, return_error=True)
    assert abs(found - math.log(1 / 3)) < 4 * error


def test_the_slope_of_a_narrow_interval():
    mean = tensor([1000]).requires_grad_()
    assert torch.autograd.grad(box_log_prob(mean, tensor([[1e6]]), 0, 1e-12), mean)[0].item() == pytest.approx(-1e-3)
