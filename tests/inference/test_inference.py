import numpy as np
import pytest
import torch
from exact import hessian
from scipy.optimize import approx_fprime

from torchprobit import ProbitError
from torchprobit.data.problem import build_problem
from torchprobit.inference.information import louis_information, row_scores
from torchprobit.inference.likelihood import log_likelihood
from torchprobit.inference.survey import survey
from torchprobit.invariance import FirstVariance
from torchprobit.samplers import GHK, SMC, Gibbs

#: Away from the maximum, where no term of the Hessian vanishes.
POINT = np.array([0.1, 0.6, 0.3, -0.1, 1.4, 0.4, 0.7])


@pytest.fixture
def model(panel):
    observations = build_problem(panel.formula, panel.frame, id="id", occasion="t").observations
    space = FirstVariance().space(observations.design)
    return observations, space.unpack(torch.tensor(POINT)), space


def assert_mean(replicates, expected, slack):
    replicates = torch.stack(replicates).numpy()
    assert (
        np.abs(replicates.mean(0) - expected) < 5 * replicates.std(0, ddof=1) / np.sqrt(len(replicates)) + slack
    ).all()


def test_score_and_louis_information_agree_with_numerical_derivatives(panel, model, generator):
    observations, parameters, _ = model
    draws = [GHK()(observations.target(parameters), 1024, generator)[0] for _ in range(20)]
    scores = [row_scores(*model, *particles.mean_and_covariance()).sum(0) for particles in draws]
    assert_mean(scores, approx_fprime(POINT, panel.loglik, 1e-7, 1), slack=1e-3)
    informations = [louis_information(*model, particles) for particles in draws]
    assert_mean(informations, -hessian(lambda point: panel.loglik(point, 1), POINT), slack=1e-2)


@pytest.mark.parametrize(("sampler", "particles"), [(GHK(), 64), (SMC(), 300)])
def test_log_likelihood_is_within_its_error(panel, model, sampler, particles, generator):
    loglik, se = log_likelihood(*model[:2], generator, sampler, particles, replicates=4)
    assert abs(loglik - panel.loglik(POINT, 1)) < 4 * se
    assert se < 1


def test_gibbs_gives_no_likelihood(model, generator):
    with pytest.raises(ProbitError, match="does not estimate"):
        log_likelihood(*model[:2], generator, Gibbs(burn_in=0), 64)


def test_reported_noise_matches_the_spread_over_runs(model, generator):
    runs = [survey(*model, GHK(), 64, generator, False) for _ in range(100)]
    # The standard deviation of 100 runs is itself uncertain by 7%.
    assert np.std([run.loglik for run in runs]) == pytest.approx(np.mean([run.loglik_se for run in runs]), rel=0.28)
    stated = torch.stack([run.noise.square().sum(0) for run in runs]).mean(0).sqrt()
    assert torch.stack([run.score for run in runs]).std(0).numpy() == pytest.approx(stated.numpy(), rel=0.28)
