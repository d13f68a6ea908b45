"""Simulated factor models, with their likelihoods by a product rule over the factors and derivatives by autograd."""

from itertools import product

import numpy as np
import pandas as pd
import torch
from torch.autograd.functional import jacobian
from torch.special import ndtr

FAR = 40.0


class Items:
    """Responses to p items with one covariate. A point is laid out as `Result.params` is.

    With more than two `categories` each item has a slope and thresholds, and else an intercept and a slope.
    """

    def __init__(self, n=500, p=7, q=2, categories=2, missing=0.0, shared=False, seed=0, strength=0.6):
        rng, self.p, self.q, self.categories, self.shared = np.random.default_rng(seed), p, q, categories, shared
        directions = rng.normal(size=(p, q)) if q > 1 else rng.choice([1.0, 1.0, -1.0], (p, 1))
        self.loadings = directions / np.linalg.norm(directions, axis=1)[:, None] * (strength + rng.random((p, 1)) / 6)
        self.x = rng.normal(size=(n, p if shared else 1))
        own = rng.normal(size=(n, p)) * np.sqrt(1 - (self.loadings**2).sum(1))
        latent = self.x * (0.5 if shared else rng.normal(size=p) / 2) + rng.normal(size=(n, q)) @ self.loadings.T + own
        self.codes = np.digitize(latent, np.linspace(-1.5, 1.7, categories + 1)[1:-1]).astype(float)
        self.codes[:, 1:][rng.random((n, p - 1)) < missing] = np.nan
        self.names, self.counts = [f"y{j}" for j in range(p)], rng.integers(1, 4, n)
        self.options = {"covariance": "factor", "factors": q} | ({"response": "ordinal"} if categories > 2 else {})
        self.frame = pd.DataFrame(self.codes, columns=self.names).assign(
            x=self.x[:, 0], count=self.counts, town=np.arange(n) % 60
        )
        self.formula = " + ".join(self.names) + " ~ x"
        if shared:
            columns = {"id": np.arange(n).repeat(p), "item": np.tile(self.names, n), "x": self.x.ravel()}
            self.frame, self.formula = pd.DataFrame(columns | {"y": self.codes.ravel()}), "y ~ x"
            self.options |= {"id": "id", "occasion": "item"}
        nodes, weights = np.polynomial.hermite_e.hermegauss(61 if q == 1 else 27)
        self.nodes = torch.tensor([*product(nodes, repeat=q)])
        self.weights = torch.tensor([*product(weights / weights.sum(), repeat=q)]).prod(1)

    def cells(self, point, codes):
        """`[n, p, nodes]`: each response's probability given the factors."""
        sets, loadings = 1 if self.shared else self.p, point[-self.p * self.q :].view(self.p, self.q)
        if self.categories == 2:
            slopes, cuts = point[1 : 2 * sets : 2], -point[: 2 * sets : 2, None]
        else:
            slopes, cuts = point[:sets], point[sets : sets * self.categories].view(sets, -1)
        cuts = torch.cat([torch.full((sets, 1), -FAR), cuts, torch.full((sets, 1), FAR)], 1).expand(self.p, -1)
        places = (np.nan_to_num(codes), np.nan_to_num(codes + 1, nan=self.categories))
        lower, upper = (cuts[np.arange(self.p), own.astype(int)] - torch.tensor(self.x) * slopes for own in places)
        index, scale = loadings @ self.nodes.T, (1 - loadings.square().sum(1, keepdim=True)).sqrt()
        return ndtr((upper[..., None] - index) / scale) - ndtr((lower[..., None] - index) / scale) + 1e-30

    def log_probs(self, point, codes=None):
        return (self.cells(point, self.codes if codes is None else codes).log().sum(1).exp() @ self.weights).log()

    def log_prior(self, point):
        """For binary items with coefficients of their own."""
        loadings, slopes = point[-self.p * self.q :].view(self.p, self.q), point[1 : 2 * self.p : 2]
        return (1 - loadings.square().sum(1)).log().sum() - (slopes * self.x.std() / 2.5).square().sum() / 2

    def correlations(self, point):
        loadings = point[-self.p * self.q :].view(self.p, self.q)
        return (loadings @ loadings.T)[np.triu_indices(self.p, 1)]

    def covariance(self, point, objective):
        """The inverse information, less the directions that only rotate."""
        values, vectors = torch.linalg.eigh(-torch.autograd.functional.hessian(objective, point))
        spare = self.q * (self.q - 1) // 2
        assert values[spare] > 0
        return vectors[:, spare:] / values[spare:] @ vectors[:, spare:].T

    def errors(self, point, covariance):
        """Of the coefficients and thresholds, and then of the correlations."""
        slopes = jacobian(self.correlations, point)
        return torch.cat([covariance.diagonal()[: -self.p * self.q], (slopes @ covariance * slopes).sum(1)]).sqrt()
