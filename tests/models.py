"""Simulated ordinal and choice data, with their likelihoods written out by hand, and a user's own covariance."""

import numpy as np
import pandas as pd
import torch
from exact import orthant_log_probs, symmetric
from scipy import stats
from scipy.special import ndtr

from torchprobit.model import Covariance, Dense, Pattern

GRADES = ["low", "mid", "high", "top"]
MODES = np.array(["walk", "bus", "car"])
CHOICE = {"id": "person", "occasion": "mode", "response": "multinomial"}


class Survey:
    """A grade with four categories and a binary outcome, both sometimes missing."""

    formula, truth = "grade + y ~ x", np.array([0.8, 0.2, -0.5, -0.7, 0.2, 1.1, 0.5])

    def __init__(self, dof=None, n=300):
        rng, self.dof = np.random.default_rng(0), dof
        x, noise = rng.normal(size=n), rng.multivariate_normal([0, 0], symmetric([0.5], 2, 2), n)
        noise /= np.sqrt(rng.chisquare(dof, (n, 1)) / dof) if dof else 1
        self.grade = np.where(np.arange(n) % 10 == 0, -1, np.searchsorted(self.truth[3:6], 0.8 * x + noise[:, 0]))
        y = np.where(np.arange(n) % 7 == 0, np.nan, 0.2 - 0.5 * x + noise[:, 1] > 0)
        self.frame = pd.DataFrame({"x": x, "y": y, "grade": pd.Categorical.from_codes(self.grade, GRADES, True)})
        self.options = {"response": "ordinal"} | ({"latent": "student", "dof": dof} if dof else {})

    def chances(self, point, frame):
        """Of each row's responses, from the distribution function by Plackett's integral, mixed for a t."""
        x, y, grade = frame.x.to_numpy(), frame.y.to_numpy(), frame.grade.cat.codes.to_numpy()
        cuts = np.array([-1e4, *point[3:6], 1e4])
        first = (
            np.array([np.where(grade < 0, -1e4, cuts[grade]), np.where(grade < 0, 1e4, cuts[grade + 1])]) - point[0] * x
        )
        second = np.array([np.where(y == 1, 0, -1e4), np.where(y == 0, 0, 1e4)]) - point[1] - point[2] * x
        a, b = first[:, None], second[None]
        nodes, weights = np.polynomial.legendre.leggauss(24)
        radii = 1.5 * (nodes + 1) if self.dof else np.ones(1)
        shares = 1.5 * weights * stats.chi.pdf(radii, self.dof, scale=self.dof**-0.5) if self.dof else np.ones(1)
        a, b = a[..., None] * radii, b[..., None] * radii
        nodes, weights = np.polynomial.legendre.leggauss(8)
        angle = np.arcsin(point[6]) * (nodes[:, None, None, None, None] + 1) / 2
        slope = np.exp(-(a**2 + b**2 - 2 * a * b * np.sin(angle)) / np.cos(angle) ** 2 / 2)
        cdf = (ndtr(a) * ndtr(b) + np.arcsin(point[6]) * np.tensordot(weights, slope, 1) / (4 * np.pi)) @ shares
        return cdf[1, 1] - cdf[0, 1] - cdf[1, 0] + cdf[0, 0]

    def loglik(self, point):
        return np.log(self.chances(point, self.frame)).sum()


class Trips:
    """A choice among three modes, of which some people lack one."""

    formula, options = "chosen ~ cost | income", CHOICE
    truth = np.array([-1.0, 0.3, 0.5, -0.2, -0.4, 0.6, 1.5])

    def __init__(self, n=500):
        rng = np.random.default_rng(0)
        self.cost, self.income = rng.normal(size=(n, 3)), rng.normal(size=n)
        self.offered = np.arange(n)[:, None] % 12 != [4, 5, 6]
        noise = np.pad(rng.multivariate_normal([0, 0], self.sigma(self.truth)[1:, 1:], n), ((0, 0), (1, 0)))
        self.chosen = np.where(self.offered, self.utilities(self.truth, self.cost) + noise, -np.inf).argmax(1)
        columns = {"person": np.arange(n).repeat(3), "mode": np.tile(MODES, n), "cost": self.cost.ravel()}
        picks = (self.chosen[:, None] == np.arange(3)).ravel()
        self.frame = pd.DataFrame({**columns, "income": self.income.repeat(3), "chosen": picks})[self.offered.ravel()]

    def sigma(self, point):
        return np.array([[0, 0, 0], [0, 2, point[5]], [0, point[5], point[6]]])

    def utilities(self, point, cost):
        return point[0] * cost + [0, point[1], point[3]] + self.income[:, None] * [0, point[2], point[4]]

    def chances(self, point, cost):
        columns = []
        for mode in range(3):
            rivals = np.delete(np.arange(3), mode)
            lead = np.eye(3)[mode] - np.eye(3)[rivals]
            means = np.where(self.offered[:, rivals], self.utilities(point, cost) @ lead.T, 30)
            # The tighter bound first suits the quadrature.
            either = [
                orthant_log_probs(
                    means[:, order], (lead @ self.sigma(point) @ lead.T)[order][:, order], np.ones(means.shape)
                )
                for order in ([0, 1], [1, 0])
            ]
            columns.append(np.exp(np.where(means[:, 0] < means[:, 1], *either)) * self.offered[:, mode])
        return np.column_stack(columns)

    def loglik(self, point):
        return np.log(self.chances(point, self.cost)[np.arange(len(self.chosen)), self.chosen]).sum()


class Toeplitz(Pattern):
    """A correlation for each lag, as Fisher's z so that it is no mere entry of sigma."""

    def names(self, outcomes):
        return [f"z[lag {lag}]" for lag in range(1, len(outcomes))]

    def matrix(self, values, n_outcomes):
        places = torch.arange(n_outcomes, device=values.device)
        return torch.cat([values.new_ones(1), values.tanh()])[(places[:, None] - places).abs()]


class Spatial(Covariance):
    """The correlation of two members falls with the distance between them."""

    data_columns = ("east", "north")

    def __init__(self, share=0.8):
        self.share = share.item() if np.ndim(share) else share

    def names(self, outcomes):
        return ["range"]

    def initial_theta(self, batch):
        return [100.0]

    def theta_bounds(self, n_outcomes):
        return [1.0], [1e6]

    def structure(self, theta, batch):
        distances = (batch.columns[:, :, None] - batch.columns[:, None]).norm(dim=3)
        return Dense(self.share * (-distances / theta).exp() + (1 - self.share) * theta.new_ones(batch.size).diag())
