import numpy as np
import pytest
import torch
from exact import gradient, hessian
from factor_models import Items
from models import Survey, Trips

from torchprobit.assembly import assemble
from torchprobit.data.problem import build_problem
from torchprobit.inference import fused_information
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("noise_rows", [4096, 16], ids=["halves", "some rows"])
def test_louis_terms_from_four_particles_have_no_bias(case, noise_rows, generator, monkeypatch):
    model, point, _, _, information = case
    monkeypatch.setattr(fused_information, "MOST_COORDINATES", 0)
    monkeypatch.setattr(fused_information, "NOISE_ROWS", noise_rows)
    runs = [evaluate(model, point, MonteCarlo(GHK(), 256, generator), Wanted(information=4)) for _ in range(100)]
    assert_mean([run.observed.matrix for run in runs], information, slack=1e-2)


@pytest.fixture(scope="module")
def many_outcomes():
    """Enough that the pairs of coordinates fill many of the kernels' tiles, with intervals and missing cells."""
    items = Items(n=150, p=18, categories=3, missing=0.1)
    problem = build_problem(items.formula, items.frame, response="ordinal")
    correlations = (items.loadings @ items.loadings.T)[np.triu_indices(18, 1)]
    return at(np.concatenate([np.full(18, 0.2), np.tile([-0.4, 0.6], 18), correlations]), problem, Correlation())


@pytest.mark.slow
def test_both_means_to_the_information_agree_on_many_outcomes(many_outcomes, generator, monkeypatch):
    found = []
    for most in 18, 0:
        monkeypatch.setattr(fused_information, "MOST_COORDINATES", most)
        runs = [evaluate(*many_outcomes, MonteCarlo(GHK(), 128, generator), Wanted(information=128)) for _ in range(12)]
        found.append(torch.stack([run.observed.matrix for run in runs]))
    scores = (found[0].mean(0) - found[1].mean(0)) / ((found[0].var(0) + found[1].var(0)) / 12).sqrt()
    # With 11 to 22 degrees of freedom, their root mean square is at most 1.11 if the two agree.
    assert scores.square().mean().sqrt() < 1.2
    assert found[0].var(0).mean() < found[1].var(0).mean()


@pytest.mark.slow
@pytest.mark.parametrize("most", [48, 0], ids=["through the draws", "louis"])
def test_the_informations_noise_is_measured_from_some_rows(model, most, generator, monkeypatch):
    monkeypatch.setattr(fused_information, "MOST_COORDINATES", most)
    monkeypatch.setattr(fused_information, "NOISE_ROWS", 64)
    runs = [evaluate(*model, MonteCarlo(GHK(), 256, generator), Wanted(information=32)).observed for _ in range(100)]
    spread, stated = torch.stack([run.matrix for run in runs]).var(0), torch.stack([run.noise for run in runs]).square()
    # Half the particles have more than twice the variance of all, so it may overstate by up to the root of 2.
    assert 0.75 < (stated.mean(0) / spread).median().sqrt() < 1.25 * 2**0.5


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
