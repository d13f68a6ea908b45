"""What PyTorch's own documentation says one may do with a function, a loss or a distribution."""

import math
from contextlib import contextmanager

import pytest
import torch
from exact import one_factor_log_prob, one_factor_orthants
from scipy import stats
from torch.distributions import biject_to, transform_to
from torch.func import functional_call, grad, jacrev, vmap

import torchprobit
from torchprobit import ProbitError, box_log_prob
from torchprobit.model import radius
from torchprobit.samplers import GHK, SMC
from torchprobit.training import Accelerated
from torchprobit.truncated import MultivariateProbitLoss, TruncatedMultivariateNormal

INF = math.inf
#: The documented error of float32 particles, for two coordinates and a probability of a half.
ROUNDING = 2e-7 * (2 + math.log(2))


@contextmanager
def coarse_products():
    torch.set_float32_matmul_precision("medium")
    try:
        yield
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


CONTEXTS = {
    "bfloat16": lambda: torch.autocast("cpu", torch.bfloat16),
    "float16": lambda: torch.autocast("cpu", torch.float16),
    "products": coarse_products,
}


@pytest.mark.slow
@pytest.mark.parametrize("context", CONTEXTS)
def test_lower_precision_around_a_call_changes_nothing(context, backend, households):
    mean, _, covariance, lower, upper = (part.float() for part in one_factor_orthants(8, 40))
    law = TruncatedMultivariateNormal(mean, covariance, lower, upper, n_particles=64)

    def answers():
        torch.manual_seed(0)
        log_prob = box_log_prob(own := mean.clone().requires_grad_(), covariance, lower, upper, n_particles=64)
        fit = torchprobit.fit("y1 + y2 + y3 ~ x", households, method=Accelerated(quadrature=False))
        tables = fit.params, fit.probability("any"), fit.latent_means(), fit.predict(given="observed")
        found = log_prob, *torch.autograd.grad(log_prob.sum(), own), law.mean, law.sample(), *law.weighted_sample(32)
        return [*found, *(torch.tensor(table.to_numpy()) for table in tables)]

    expected = answers()
    with CONTEXTS[context]():
        assert all(one.equal(other) for one, other in zip(answers(), expected, strict=True))


def test_a_sum_of_half_precision_losses_does_not_overflow():
    total = MultivariateProbitLoss(2, reduction="sum")(torch.zeros(50_000, 2).half(), torch.ones(50_000, 2))
    assert total.item() == pytest.approx(50_000 * math.log(4), rel=1e-5)
    deep = box_log_prob(torch.tensor([-400.0]).half(), torch.eye(1).half(), 0, INF)
    assert deep.item() == pytest.approx(stats.norm.logcdf(-400))


@pytest.mark.slow
@pytest.mark.parametrize("depth", [0, 15])
def test_function_transforms_give_each_rows_gradient(depth, backend):
    mean, loadings, _, lower, upper = one_factor_orthants(3, 4, depth=depth)

    def ours(mean, loadings, lower, upper, seed=0):
        return box_log_prob(mean, loadings.outer(loadings) + (1 - loadings**2).diag(), lower, upper, seed=seed)

    exact = jacrev(one_factor_log_prob, (0, 1))(mean, loadings, lower, upper)
    exact = torch.cat([exact[0].sum(1), exact[1]], 1)
    each_row = vmap(grad(ours, (0, 1)), (0, None, 0, 0, None))
    runs = torch.stack([torch.cat(each_row(mean, loadings, lower, upper, seed), 1) for seed in range(20)])
    assert ((runs.mean(0) - exact).abs() <= 5 * runs.std(0) / math.sqrt(20) + 1e-5 * exact.abs().max()).all()
    assert (runs - exact).norm(dim=2).max() < 0.02 * exact.norm()
    assert (jacrev(ours, 1)(mean, loadings, lower, upper) - exact[:, 4:]).norm() < 0.02 * exact.norm()
    with pytest.raises(ProbitError, match="no second derivatives"):
        jacrev(grad(ours))(mean[0], loadings, lower[0], upper[0])


def test_vmap_over_any_argument_and_dimension():
    rho = torch.tensor([-0.5, 0.2, 0.7]).double()
    covariances = (torch.eye(2) + rho[:, None, None] * (1 - torch.eye(2))).movedim(0, 2).requires_grad_()
    found, error = vmap(lambda own: box_log_prob(torch.zeros(5, 2), own, 0, INF, return_error=True), 2)(covariances)
    assert found.shape == (3, 5)
    assert ((found - (0.25 + rho.asin() / math.tau).log()[:, None]).abs() < 4 * error).all()
    slopes = torch.autograd.grad(found.exp().mean(1).sum(), covariances)[0][0, 1]
    assert slopes.tolist() == pytest.approx(1 / (2 * math.tau * (1 - rho**2).sqrt()), rel=0.01)
    edges = torch.tensor([[0.0, 1.0], [2.0, 3.0]])
    nested = vmap(vmap(lambda edge: box_log_prob(torch.zeros(1), torch.eye(1), edge, INF)))(edges)
    assert nested.numpy() == pytest.approx(stats.norm.logsf(edges))
    with pytest.raises(ProbitError, match=r"mean is NaN or infinite at batch index \[1\]"):
        vmap(box_log_prob, (0, None, None, None))(torch.tensor([[0.0], [INF]]), torch.eye(1), 0, 1)


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.linear, self.loss = torch.nn.Linear(2, 3), MultivariateProbitLoss(3, n_particles=4096)
        self.loss.slopes.data += 0.3

    def forward(self, x, labels):
        return self.loss(self.linear(x), labels)


@pytest.mark.slow
def test_a_model_compiles_whole_and_has_per_sample_gradients():
    model = Network().eval()
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    for n_rows in 6, 9:
        batch = torch.randn(n_rows, 2), torch.randint(2, (n_rows, 3)).float()
        found, expected = (
            [loss := each(*batch), *torch.autograd.grad(loss, model.parameters())] for each in (compiled, model)
        )
        assert all(torch.allclose(one, other) for one, other in zip(found, expected, strict=True))
    assert compiled.train()(*batch) != compiled(*batch)
    with pytest.raises(ProbitError, match="0, 1 or NaN"):
        compiled(batch[0], batch[1] + 1)
    one_row = grad(lambda parameters, *row: functional_call(model, parameters, row))
    by_row = vmap(one_row, (None, 0, 0), randomness="different")(dict(model.named_parameters()), *batch)
    for rows, whole in zip(by_row.values(), expected[1:], strict=True):
        assert (rows.mean(0) - whole).norm() < 0.01 * whole.norm()


@pytest.mark.parametrize("size", [1e3, 6e4, 1e9, 1e100])
@pytest.mark.parametrize("dof", [None, 4])
def test_the_loss_follows_its_tail_for_large_means(size, dof):
    loss = MultivariateProbitLoss(3, reduction="none", dof=dof, n_particles=4096).eval()
    means = torch.tensor([[-size, 1e30 * size, 0.0]], dtype=torch.float64, requires_grad=True)
    found = loss(means, torch.tensor([[1, 1, math.nan]]))
    (slope,) = torch.autograd.grad(found, means)
    # A t with 4 degrees of freedom has the tail 3 / x^4.
    exact, its_slope = (4 * math.log(size) - math.log(3), 4 / size) if dof else (size**2 / 2, size)
    assert (found.item(), -slope[0, 0].item()) == pytest.approx((exact, its_slope), rel=0.01)


def test_a_gradient_scaler_skips_a_step_that_overflowed():
    model, scaler, labels = Network(), torch.amp.GradScaler("cpu", init_scale=4.0), torch.tensor([[1.0, 0, 1]] * 2)
    optimiser, before = torch.optim.SGD(model.parameters(), 0.1), model.linear.weight.clone()
    for size in 1e6, 1.0:
        optimiser.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = model(size * torch.tensor([[1.0, 0], [-1, 0]]), labels)
        scaler.scale(loss).backward()
        scaler.step(optimiser)
        scaler.update()
        assert (loss.isfinite(), model.linear.weight.equal(before)) == (size == 1, size > 1)
    means, labels = torch.tensor([[INF, 0], [-INF, 0], [math.nan, 0], [math.nan, 0]]), torch.ones(4, 2)
    labels[3, 0] = math.nan
    found = MultivariateProbitLoss(2, reduction="none")(means, labels)
    assert found.tolist() == pytest.approx([math.log(2), INF, math.nan, math.log(2)], abs=4 * ROUNDING, nan_ok=True)


@pytest.mark.parametrize("registry", [biject_to, transform_to])
def test_the_support_has_a_map_from_all_of_space(registry, generator):
    lower, upper = torch.tensor([[-1, 2, -INF, -INF], [3, INF, 0.5, INF]]).double()
    law = TruncatedMultivariateNormal(torch.zeros(4), torch.eye(4), lower, upper)
    onto, free = registry(law.support), 3 * torch.randn(50, 4, generator=generator).double()
    assert law.log_prob(values := onto(free)).isfinite().all()
    assert torch.allclose(onto.inv(values), free)
    assert torch.allclose(onto.log_abs_det_jacobian(free, values), vmap(jacrev(onto))(free).logdet())


def test_a_distribution_follows_its_parameters():
    loc, variance = torch.nn.Parameter(torch.zeros(1)), torch.nn.Parameter(torch.eye(1))
    law = TruncatedMultivariateNormal(loc, variance, 0, INF)
    laws, optimiser, value = (law, law.expand((2,))), torch.optim.SGD([loc, variance], 0.1), torch.tensor([2.0])
    for _ in range(3):
        optimiser.zero_grad()
        (-law.log_prob(value)).backward()
        optimiser.step()
    centre, scale = loc.item(), variance.item() ** 0.5
    exact = stats.truncnorm(-centre / scale, INF, centre, scale)
    assert centre > 0.2
    by_loc = vmap(grad(lambda own: TruncatedMultivariateNormal(own, torch.eye(1), 0, INF).log_prob(value)))
    assert by_loc(torch.tensor([[0.0], [1.0]]))[:, 0].numpy() == pytest.approx(
        2 - stats.truncnorm([0, -1], INF, [0, 1]).mean()
    )
    for each in laws:
        assert each.log_prob(value).mean().item() == pytest.approx(exact.logpdf(2))
        assert each.mean.mean().item() == pytest.approx(exact.mean(), abs=4 * exact.std() / 64)


@pytest.mark.parametrize("dof", [0.3, 1.5, 2.0001, 7, 1e12])
@pytest.mark.parametrize("can_branch_on", [True, False])
def test_chi_squared_draws_have_the_law(dof, can_branch_on, generator, monkeypatch):
    monkeypatch.setattr(radius, "can_branch_on", lambda tensor: can_branch_on)
    draws = radius.chi_squared(dof, torch.empty(4, 25_000, dtype=torch.float64), generator)
    assert stats.kstest(draws.flatten(), stats.chi2(dof).cdf).pvalue > 1e-4


def test_components_print_their_settings():
    assert "kernel='gibbs'" in repr(SMC(kernel="gibbs"))
    assert repr(eval(repr(GHK(tilt=False)))) == repr(GHK(tilt=False)) != repr(GHK())
    assert "precision=0.02" in repr(Accelerated(precision=0.02))
    assert "reduction='sum'" in repr(MultivariateProbitLoss(3, reduction="sum"))
