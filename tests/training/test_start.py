import numpy as np
import pytest
import statsmodels.api as sm
import torch

from torchprobit.inference.independence import independent_probits
from torchprobit.invariance import Correlation
from torchprobit.model import Observations, SharedCovariates
from torchprobit.model.model import Model
from torchprobit.training.start import pairwise_correlations, shrunk_to_definite

SIGMA = np.array([[1, 0.6, -0.4], [0.6, 1, 0], [-0.4, 0, 1]])


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=20_000))
    y = x @ [[0.5, -0.5, 0], [1, 0.3, -0.6]] + rng.multivariate_normal(np.zeros(3), SIGMA, len(x)) > 0
    rows = Observations.binary(SharedCovariates(x, 3), y)
    return x, y, Model.of(rows, Correlation().space(rows.design), None)


def test_independent_probits_agree_with_statsmodels(sample):
    x, y, model = sample
    expected = np.concatenate([sm.Probit(column, x).fit(disp=0).params for column in y.T])
    assert model.basis.reported(independent_probits(model)[0]).beta.numpy() == pytest.approx(expected, abs=1e-6)


def test_pairwise_correlations_recover_the_truth(sample):
    observations = sample[2].observations
    se = 2 / np.sqrt(len(observations))  # A bound for a tetrachoric correlation at these prevalences.
    assert pairwise_correlations(observations, independent_probits(sample[2])[0]).numpy() == pytest.approx(
        SIGMA, abs=4 * se
    )


def test_shrinking_gives_a_positive_definite_correlation():
    shrunk = shrunk_to_definite(torch.tensor([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]).double())
    assert torch.linalg.eigvalsh(shrunk)[0] == pytest.approx(0.05)
    assert shrunk.diagonal().tolist() == [1, 1, 1]
