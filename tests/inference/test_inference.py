import numpy as np
import pytest
import torch
from exact import gradient, hessian
from models import Survey, Trips

from torchprobit.assembly import assemble
from torchprobit.data.problem import build_problem
from torchprobit.inference.e_step import Wanted
from torchprobit.inference.evaluation import evaluate
from torchprobit.inference.integrators import MonteCarlo, Quadrature
from torchprobit.inference.likelihood import log_likelihood
from torchprobit.invariance import Correlation, FirstVariance
from torchprobit.model.basis import Basis
from torchprobit.model.model import Model
from torchprobit.samplers import GHK, Gibbs

#: Away from the maximum, where no term of the Hessian vanishes.
POINT = np.array([0.1, 0.6, 0.3, -0.1, 1.4, 0.4, 0.7])


def at(point, problem, invariance):
    """The model in the user's own coordinates, and the point."""
    rows = problem.observations
    space = assemble(problem, invariance=invariance).invariance.space(rows.design)
    space = space.with_thresholds(rows.response.n_thresholds)
    return Model(rows, space, Basis.identity(rows)), space.unpack(torch.tensor(point))


@pytest.fixture
def model(panel):
    return at(POINT, build_problem(panel.formula, panel.frame, id="id", occasion="t"), FirstVariance())


@pytest.fixture(scope="module", params=["variances", "ordinal", "student", "choice"])
def case(request, panel):
    """An model and a point, with the value, score and information there by an independent likelihood."""
    if request.param == "variances":
        point, loglik = POINT, lambda point: panel.loglik(point, 1)
        found = at(POINT, build_problem(panel.formula, panel.frame, id="id", occasion="t"), FirstVariance())
    else:
        own = Trips(150) if request.param == "choice" else Survey(4 if request.param == "student" else None, 150)
        point, loglik = own.truth * 0.8, own.loglik
        found = at(point, build_problem(own.formula, own.frame, **own.options), Correlation())
    return *found, loglik(point), gradient(loglik, point), -hessian(loglik, point)


def assert_mean(replicates, expected, slack):
    replicates = torch.stack(replicates).numpy()
    error = replicates.std(0, ddof=1) / np.sqrt(len(replicates))
    assert (np.abs(replicates.mean(0) - expected) < 5 * error + slack).all()


@pytest.mark.parametrize(
    ("sampler", "backend"),
    [(GHK(), "compiled"), (GHK(), "torch"), (Gibbs(burn_in=30), "compiled")],
    ids=["fused", "ghk", "gibbs"],
    indirect=["backend"],
)
def test_score_and_information_agree_with_numerical_derivatives(case, sampler, backend, generator):
    model, point, _, score, information = case
    runs = [evaluate(model, point, MonteCarlo(sampler, 1024, generator), Wanted(information=1024)) for _ in range(20)]
    assert_mean([run.score for run in runs], score, slack=1e-3)
    assert_mean([run.observed.matrix for run in runs], information, slack=1e-2)


@pytest.mark.parametrize("case", ["variances", "ordinal", "choice"], indirect=True)
def test_exact_derivatives_agree_with_numerical_ones(case):
    model, point, loglik, score, information = case
    found = evaluate(model, point, Quadrature())
    assert found.loglik == pytest.approx(loglik, abs=1e-3)
    assert found.score.numpy() == pytest.approx(score, abs=2e-3)
    assert found.observed.matrix.numpy() == pytest.approx(information, abs=2e-2)


def test_log_likelihood_is_within_its_error(panel, model, generator):
    loglik, se = log_likelihood(*model, 64, generator)
    assert abs(loglik - panel.loglik(POINT, 1)) < 4 * se < 0.2


def test_reported_noise_matches_the_spread_over_runs(model, generator):
    runs = [evaluate(*model, MonteCarlo(GHK(), 64, generator)) for _ in range(100)]
    # The standard deviation of 100 runs is itself uncertain by 7%.
    assert np.std([run.loglik for run in runs]) == pytest.approx(np.mean([run.loglik_se for run in runs]), rel=0.28)
    stated = torch.stack([run.noise.square().sum(0) for run in runs]).mean(0).sqrt()
    assert torch.stack([run.score for run in runs]).std(0).numpy() == pytest.approx(stated.numpy(), rel=0.28)
