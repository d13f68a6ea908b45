import math

import pytest
import torch
from exact import one_factor_log_prob, one_factor_orthants

from torchprobit.numerics.quadrature import log_box_probability


@pytest.mark.parametrize("width", [math.inf, 0.5])
@pytest.mark.parametrize("depth", [0, 3, 12])
@pytest.mark.parametrize("p", [1, 2, 3])
def test_boxes_near_and_far_in_the_tail(p, depth, width):
    mean, loadings, correlation, lower, upper = one_factor_orthants(40, p, depth=depth)
    lower, upper = lower.clamp(min=-width), upper.clamp(max=width)
    found = log_box_probability(lower - mean, upper - mean, correlation[None])
    assert torch.allclose(found, one_factor_log_prob(mean, loadings, lower, upper), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("rho", [-0.49999, 0.99999])
def test_an_orthant_under_a_nearly_singular_correlation(rho):
    correlation, zero = torch.full((3, 3), rho, dtype=torch.float64).fill_diagonal_(1), torch.zeros(1, 3).double()
    found = log_box_probability(zero, zero + math.inf, correlation[None])
    assert found.exp().item() == pytest.approx(1 / 8 + 3 * math.asin(rho) / (4 * math.pi), rel=1e-6)
