"""The integrals whose cost is linear in a group's size, against plain grids, Owen's T and identities."""

import math

import numpy as np
import pytest
import torch
from exact import bivariate_cdf
from scipy.special import gammaln, ndtr

from torchprobit import ProbitError
from torchprobit.inference.exact import exact_log_prob, given_the_others
from torchprobit.model import Dense, LowRank, Markov, Target
from torchprobit.numerics import markov, one_factor
from torchprobit.numerics.quadrature import log_box_probability
from torchprobit.testing import ExactBoxes


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def boxes(n, p, spread=1.0, seed=0):
    """Half-lines, intervals and missing responses, about means with this spread."""
    rng, cuts = np.random.default_rng(seed), np.array([-np.inf, -0.4, 0.5, np.inf])
    codes, means = rng.integers(3, size=(n, p)), spread * rng.normal(size=(n, p))
    is_open = rng.random((n, p)) < 0.15
    return tensor(np.where(is_open, -np.inf, cuts[codes] - means)), tensor(
        np.where(is_open, np.inf, cuts[codes + 1] - means)
    )


def exchangeable(rho, p):
    return LowRank(torch.ones(p, 1).double(), tensor([1 - rho]), rho)


def series(rho, p):
    return Markov(tensor([rho] * (p - 1)))


def target_of(structure, lower, upper):
    return Target(torch.zeros_like(lower), structure, lower, upper)


@pytest.mark.parametrize("rho", [-0.9, -0.3, 0.0, 0.4, 0.8, 0.98])
@pytest.mark.parametrize("spread", [0.3, 2.0])
def test_a_series_agrees_with_a_plain_grid(rho, spread):
    lower, upper = boxes(6, 12, spread)
    expected = ExactBoxes.markov(0.0, rho, lower, upper).log_prob
    assert exact_log_prob(target_of(series(rho, 12), lower, upper)).numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rho", [0.0, 0.05, 0.5, 0.95, 0.998])
def test_a_group_agrees_with_a_plain_grid(rho):
    lower, upper = boxes(6, 30, 1 - rho)
    expected = ExactBoxes.factor(0.0, [math.sqrt(rho)] * 30, lower, upper).log_prob
    assert exact_log_prob(target_of(exchangeable(rho, 30), lower, upper)).numpy() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("links", [(0.9999, 0.3), (-0.999, 0.999), (0.999999, 0.99), (0.6, 0.0)])
@pytest.mark.parametrize("spread", [0.01, 0.5, 5.0])
def test_strong_links_and_far_boxes_agree_with_plackett(links, spread):
    lower, upper = boxes(40, 3, spread)
    expected = log_box_probability(lower, upper, Markov(tensor(links)).dense[None])
    assert markov.log_probability(lower, upper, tensor(links)).numpy() == pytest.approx(expected, rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("rho", [-0.4999, -0.45, -0.1, 0.9999])
@pytest.mark.parametrize("spread", [0.3, 3.0])
def test_negative_and_strong_correlations_agree_with_plackett(rho, spread):
    (lower, upper), structure = boxes(40, 3, spread), exchangeable(rho, 3)
    scales = one_factor.scales(structure.loadings, structure.uniquenesses, structure.factor_variance)
    expected = log_box_probability(lower, upper, structure.dense[None])
    found = one_factor.log_probability(lower, upper, scales, rho)
    is_resolved = expected > -500  # Plackett's rule loses a box that is so nearly impossible.
    assert found[is_resolved].numpy() == pytest.approx(expected[is_resolved], rel=1e-7, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [-0.0033, -0.001, 0.02, 0.6, 0.99])
def test_the_counts_of_a_large_group_have_the_right_moments(rho):
    p, mean, counts = 300, -0.7, np.arange(301)
    is_one, edge = torch.tensor(np.arange(p) < counts[:, None]), tensor(-mean)
    target = target_of(exchangeable(rho, p), edge.where(is_one, -math.inf), edge.where(~is_one, math.inf))
    shares = np.exp(exact_log_prob(target).numpy() + gammaln(p + 1) - gammaln(counts + 1) - gammaln(p - counts + 1))
    found = shares @ np.column_stack([counts**0, counts / p, counts * (counts - 1) / (p * (p - 1))])
    assert found == pytest.approx([1, ndtr(mean), bivariate_cdf(mean, mean, rho)], abs=1e-9)


@pytest.mark.parametrize(
    ("structure", "spread"),
    [
        (series(0.7, 9), 0.5),
        (series(-0.6, 9), 2),
        (series(0.995, 9), 0.5),
        *((exchangeable(rho, 9), 1) for rho in (-0.11, 0.3, 0.97)),
    ],
)
def test_each_member_given_the_others_is_a_ratio_of_boxes(structure, spread):
    (lower, upper), (low, high) = boxes(5, 9, spread), boxes(5, 9, spread, seed=1)
    target, expected = target_of(structure, lower, upper), torch.empty_like(lower)
    for place, is_own in enumerate(torch.eye(9, dtype=torch.bool)):
        both = (low, high), (tensor(-math.inf), tensor(math.inf))
        above, below = (target_of(structure, a.where(is_own, lower), b.where(is_own, upper)) for a, b in both)
        expected[:, place] = (exact_log_prob(above) - exact_log_prob(below)).exp()
    found = given_the_others(target, [target_of(structure, low, high)], torch.ones_like(lower, dtype=torch.bool))
    assert found[0].numpy() == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize(
    "structure",
    [
        Markov(tensor([0.5, -0.8, 0, 0.9, 0.2])),
        exchangeable(-0.15, 6),
        LowRank(tensor(np.arange(12).reshape(6, 2) / 9), tensor([0.5])),
    ],
)
def test_a_structure_has_the_margins_and_draws_of_its_dense_form(structure):
    root, places = structure.correlated(torch.eye(6).double()[None])[0], torch.tensor([[1, 4, 5], [0, 1, 2], [0, 3, 5]])
    expected = torch.stack([structure.dense[own][:, own] for own in places])
    assert torch.allclose(root @ root.T, structure.dense)
    for each in structure, Dense(structure.dense), structure.without(torch.zeros(3, 6, dtype=torch.bool)):
        assert torch.allclose(each.marginal(places).dense, expected)
        assert torch.allclose(each.marginal(places[0]).dense, expected[0])


@pytest.mark.parametrize("structure", [Markov(tensor([0.5, -0.8, 0, 0.9, 0.2])), exchangeable(-0.15, 6)])
def test_members_that_are_spread_out_keep_their_covariance(structure):
    present = torch.tensor([[0, 1, 0, 0, 1, 1], [1, 0, 1, 0, 1, 0], [0, 0, 0, 1, 0, 0]]).bool()
    for each in structure, Dense(structure.dense):
        for matrix, own in zip(each.spread(present).dense, present, strict=True):
            assert torch.allclose(matrix[own][:, own], structure.dense[: own.sum(), : own.sum()])
            assert torch.linalg.eigvalsh(matrix)[0] > 0.01


def test_a_structure_that_is_no_covariance_is_refused():
    for structure in series(1.2, 5), exchangeable(-0.3, 5), exchangeable(1.0, 5):
        with pytest.raises(ProbitError, match="not positive definite"):
            exact_log_prob(target_of(structure, torch.zeros(1, 5).double(), torch.ones(1, 5).double()))
