"""Simulated items on two correlated factors, with their likelihood by a product rule and derivatives by autograd."""

from itertools import product

import numpy as np
import pandas as pd
import torch
from torch.special import ndtr

ITEMS = ["a1", "a2", "a3", "a4", "b1", "b2", "b3", "b4"]
PATTERN = "f: a*; g: b* + a4"
LOADINGS = np.array([[0.7, -0.6, 0.65, 0.4, 0, 0, 0, 0], [0, 0, 0, 0.35, 0.7, 0.6, -0.55, 0.65]]).T
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(25)


def latent(rng, n, correlation=0.4):
    common = LOADINGS @ np.array([[1, correlation], [correlation, 1]]) @ LOADINGS.T
    return rng.multivariate_normal(np.linspace(-0.4, 0.4, 8), common + np.diag(1 - common.diagonal()), n)


def table(n=900, correlation=0.4, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(1.0 * (latent(rng, n, correlation) > 0), columns=ITEMS)
    return frame.mask(rng.random(frame.shape) < 0.05)


def matrices(names, point, fixed=None):
    """The intercepts, the loadings on f and g, and their correlation, from the named parameters."""
    values = dict(zip(names, point, strict=True)) | {
        name: point.new_tensor(value) for name, value in (fixed or {}).items()
    }
    loadings = [values.get(f"loading[{item}, {factor}]", point.new_zeros(())) for item in ITEMS for factor in "fg"]
    return point[:8], torch.stack(loadings).view(8, 2), values["cor[f, g]"]


def joint(frame, intercepts, loadings, correlation):
    """The factors `[2, nodes]`, and each row's probability with each node `[n, nodes]`."""
    first, other = torch.tensor([*product(NODES, repeat=2)]).T
    factors = torch.stack([first, correlation * first + (1 - correlation**2).sqrt() * other])
    own = 1 - loadings.square().sum(1) - 2 * correlation * loadings.prod(1)
    index = (intercepts[:, None] + loadings @ factors) / own.sqrt()[:, None]
    ones, zeros = (torch.tensor((frame[ITEMS] == value).to_numpy(float)) for value in (1, 0))
    logs = ones @ (ndtr(index) + 1e-30).log() + zeros @ (ndtr(-index) + 1e-30).log()
    return factors, logs.exp() * torch.tensor(np.outer(WEIGHTS, WEIGHTS).ravel() / WEIGHTS.sum() ** 2)


def loglik(frame, *parts):
    return joint(frame, *parts)[1].sum(1).log().sum()


def assert_is_the_maximum(result, objective):
    """Returns the covariance of the estimates, by that likelihood."""
    point = torch.tensor(result.params.to_numpy())
    covariance = torch.linalg.inv(-torch.autograd.functional.hessian(objective, point))
    step, errors = covariance @ torch.autograd.functional.jacobian(objective, point), covariance.diagonal().sqrt()
    assert result.converged
    assert (step / errors).abs().max() < 4 * max(result.mc_error, 0.001)
    assert abs(result.llf - objective(point)) < 4 * result.llf_mc_se + 1e-4
    np.testing.assert_allclose(result.bse, errors, rtol=0.04)  # Four times the default precision.
    return covariance
