import numpy as np
import pytest
import torch
from exact import symmetric
from scipy.linalg import block_diag
from scipy.optimize import minimize

from torchprobit import ProbitError
from torchprobit.invariance import Correlation, FirstVariance, InvariantQ, Projected
from torchprobit.model import General, Moments, Observations, Parameters, SharedCoefficients, SharedCovariates
from torchprobit.model.fixed_point import constrained_covariance
from torchprobit.mstep import Complete, Conditional

N, P = 40, 3


class Case:
    """Made-up moments for one form of design, and Q written out with the full design matrices."""

    def __init__(self, form):
        rng = np.random.default_rng(1)
        x = rng.normal(size=(N, P, 2))
        blocks = {"general": [x[:, 0], x[:, 1, :1], x[:, 2]], "covariates": [x[:, 0]] * P}.get(form)
        self.full = np.array([block_diag(*(block[j] for block in blocks)) for j in range(N)]) if blocks else x
        self.design = {
            "general": lambda: General(blocks),
            "covariates": lambda: SharedCovariates(x[:, 0], P),
            "coefficients": lambda: SharedCoefficients(x),
        }[form]()
        self.k, self.weights = self.full.shape[2], rng.uniform(0.5, 2, N)
        self.mean = self.full.sum(2) / 2 + rng.normal(size=(N, P)) @ np.array(
            [[1, 0.5, 0], [0, 0.7, -0.4], [0, 0, 1.1]]
        )
        self.scatter = 0.3 * self.weights.sum() * np.eye(P)

    def q(self, beta, sigma):
        if np.linalg.eigvalsh(sigma)[0] <= 0:
            return -1e6
        residual = self.mean - self.full @ beta
        total = (residual.T * self.weights) @ residual + self.scatter
        return -(self.weights.sum() * np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, total))) / 2

    def optimise(self, unit):
        start = [*np.zeros(self.k), *(float(i == j) for i in range(P) for j in range(i, P) if i != j or i >= unit)]
        found = minimize(lambda x: -self.q(x[: self.k], symmetric(x[self.k :], P, unit)), start, jac="3-point")
        return found.x[: self.k], symmetric(found.x[self.k :], P, unit), -found.fun

    def step(self, mstep, invariance):
        observations = Observations.binary(self.design, torch.zeros(N, P), torch.tensor(self.weights))
        moments = Moments(torch.tensor(self.mean), torch.tensor(self.scatter), None)
        start = Parameters(torch.full((self.k,), 0.2).double(), torch.eye(P).double())
        parameters, figures = mstep(observations, moments, start, invariance)
        return parameters.beta.numpy(), parameters.sigma.numpy(), figures["q"]


FORMS = ("general", "covariates", "coefficients")
CONSTRAINED = [
    *((form, invariance, P) for form in FORMS[:2] for invariance in (Correlation(), InvariantQ())),
    ("coefficients", Correlation(), P),
    ("coefficients", FirstVariance(), 1),
    ("coefficients", InvariantQ(), 1),
]


@pytest.mark.parametrize(("form", "invariance", "unit"), CONSTRAINED)
def test_constrained_maximum_agrees_with_an_optimiser(form, invariance, unit):
    case = Case(form)
    for ours, theirs in zip(case.step(Complete(), invariance), case.optimise(unit), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_projection_rescales_the_unconstrained_maximum(form):
    case = Case(form)
    free_beta, free_sigma, _ = case.optimise(unit=0)
    scale = np.sqrt(np.diag(free_sigma) if form != "coefficients" else np.full(P, free_sigma[0, 0]))
    beta, sigma, _ = case.step(Complete(), Projected())
    assert sigma == pytest.approx(free_sigma / np.outer(scale, scale), abs=1e-4)
    assert case.full @ beta == pytest.approx(case.full @ free_beta / scale, abs=1e-4)


@pytest.mark.parametrize(("form", "invariance", "unit"), CONSTRAINED)
def test_one_cycle_raises_q_short_of_its_maximum(form, invariance, unit):
    case = Case(form)
    beta, sigma, q = case.step(Conditional(), invariance)
    assert q == pytest.approx(case.q(beta, sigma))
    assert case.q(np.full(case.k, 0.2), np.eye(P)) < q < case.optimise(unit)[2]


def test_free_scales_gain_more_in_one_cycle():
    case = Case("general")
    assert case.step(Conditional(), InvariantQ())[2] > case.step(Conditional(), Correlation())[2]


@pytest.mark.parametrize("variances", [(0.05, 0.1, 0.2), (9, 4, 25), (0.1, 1, 10)])
def test_fixed_point_is_stationary_however_far_the_variances_are_from_one(variances):
    scale = torch.tensor(variances).double().sqrt()
    scatter = torch.tensor([[1, 0.8, 0.3], [0.8, 1, 0.5], [0.3, 0.5, 1]]).double() * scale.outer(scale)
    omega = constrained_covariance(scatter, torch.eye(3).double(), torch.eye(3, dtype=torch.bool))
    gradient = omega.inverse() @ (scatter - omega) @ omega.inverse()
    assert omega.diagonal().numpy() == pytest.approx(1)
    assert torch.linalg.eigvalsh(omega)[0] > 0
    assert gradient.triu(1).abs().max() < 1e-4 * gradient.abs().max()


@pytest.mark.parametrize("form", FORMS[:2])
def test_an_unidentified_choice_is_refused(form):
    with pytest.raises(ProbitError, match="unidentified"):
        FirstVariance().space(Case(form).design)
