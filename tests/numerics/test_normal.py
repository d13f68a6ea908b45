import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm, truncnorm

from torchprobit.numerics.normal import (
    half_line_moments,
    hermite_means,
    log_interval_mass,
    mean_and_variance,
    truncated_normal,
)

INTERVALS = [(-np.inf, np.inf), (0, np.inf), (-np.inf, -7), (-1, 2), (9, 9.5), (15, np.inf), (-np.inf, -60), (45, 45.1)]


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-4)])
@pytest.mark.parametrize(("lower", "upper"), INTERVALS)
def test_quantiles_and_mass_agree_with_scipy(lower, upper, dtype, tolerance):
    uniform = torch.tensor([0.001, 0.3, 0.5, 0.999], dtype=dtype)
    bounds = torch.tensor([[lower], [upper]], dtype=dtype)
    draws, log_mass = truncated_normal(*bounds, uniform)
    assert draws.numpy() == pytest.approx(truncnorm.ppf(uniform.double().numpy(), lower, upper), abs=tolerance)
    inside = np.clip(0, lower, upper)
    exact = pytest.approx(norm.logpdf(inside) - truncnorm.logpdf(inside, lower, upper), rel=tolerance, abs=tolerance)
    assert log_mass[0].item() == exact
    assert log_interval_mass(*bounds).item() == exact


@pytest.mark.parametrize(("lower", "upper"), INTERVALS)
def test_moments_agree_with_scipy(lower, upper):
    first, second = hermite_means(*torch.tensor([[lower], [upper]], dtype=torch.float64), 2)
    mean, variance = truncnorm.stats(lower, upper)
    assert (first.item(), second.item()) == pytest.approx((mean, variance + mean**2 - 1), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("upper", [1.5, -3.0, -49.0, -51.0, -2e4])
@pytest.mark.parametrize("width", [math.inf, 0.05])
def test_mean_and_variance_however_far_out(upper, width):
    reach = min(width, 40 / max(1, -upper))
    mass, first, second = (
        quad(lambda d, k=k: d**k * math.exp(upper * d - d * d / 2), 0, reach, epsabs=0)[0] for k in range(3)
    )
    edge = torch.tensor([upper], dtype=torch.float64)
    for mean, variance in [mean_and_variance(edge - width, edge), *([half_line_moments(edge)] * math.isinf(width))]:
        assert upper - mean.item() == pytest.approx(first / mass, rel=2e-3)
        assert variance.item() == pytest.approx(second / mass - (first / mass) ** 2, rel=5e-3)
