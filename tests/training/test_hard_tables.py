"""Random hard tables, each held to an independent quadrature."""

from copy import copy
from itertools import product

import numpy as np
import pandas as pd
import pytest
from exact import hard_orthant_log_probs, hessian, symmetric
from scipy.optimize import minimize
from scipy.stats import zscore

import torchprobit
from torchprobit.data import simulated
from torchprobit.training import Accelerated, MonteCarloEM

pytestmark = pytest.mark.filterwarnings("ignore::torchprobit.ProbitWarning")
METHODS = {
    "exact": {},
    "particles": {"method": Accelerated(quadrature=False, max_particles=1024)},
    "cut_short": {"method": Accelerated(max_iterations=2)},
    "em": {"method": MonteCarloEM(particles=64, max_iterations=30, reduction_iterations=10), "sampler": "ghk"},
}


class HardTable:
    """Rare outcomes, empty cells, separation, correlations up to 0.99, wild scales and weights, missing responses."""

    def __init__(self, seed, times=1):
        rng = np.random.default_rng(seed)
        n, self.p = times * rng.choice([25, 60, 150]), rng.choice([2, 2, 3])
        loadings = rng.choice([-1, 1], self.p) * np.sqrt(rng.choice([0.1, 0.6, 0.9, 0.99]))
        x, group = rng.normal(size=n), rng.random(n) < rng.choice([0.08, 0.5])
        group[:2] = False, True
        latent = rng.normal(size=(n, 1)) * loadings + rng.normal(size=(n, self.p)) * np.sqrt(1 - loadings**2)
        latent += np.outer(x, rng.choice([0, 0.5, 4], self.p)) + np.outer(group, rng.choice([0, 0.5, 3], self.p))
        self.y = 1.0 * (latent.argsort(0).argsort(0) >= n - np.ceil(n * rng.choice([0.05, 0.2, 0.5], self.p)))
        if rng.random() < 0.4:
            kept = (latent == latent.max(0)) | (latent == latent.min(0)) | (np.arange(n) < 4)[:, None]
            self.y[~kept & (rng.random(self.y.shape) < 0.25)] = np.nan
        x = (x + rng.choice([0, 2000])) * 10.0 ** rng.choice([-7, 0, 8])
        self.design = np.column_stack([np.ones(n), x, group])
        self.weights = rng.integers(1, 4, n) * rng.choice([1, 1, 1e-4]) if rng.random() < 0.5 else np.ones(n)
        self.frame = pd.DataFrame(self.y).add_prefix("y").assign(x=x, g=1 * group, w=self.weights)
        self.formula = " + ".join(self.frame.columns[: self.p]) + " ~ x + g"

    def loglik(self, point):
        means = self.design @ point[: 3 * self.p].reshape(self.p, 3).T
        return self.weights @ hard_orthant_log_probs(means, symmetric(point[3 * self.p :], self.p, self.p), self.y)


def plain_maximum(table):
    """For two outcomes, the height of one that SciPy finds well inside, with curvature in every direction; or None."""
    table, bounds = copy(table), np.array([4] * 6 + [0.97])
    table.design = np.column_stack([table.design[:, 0], zscore(table.design[:, 1]), table.design[:, 2]])

    def loglik(point):
        return np.nan_to_num(table.loglik(point) / table.weights.min(), nan=-1e6, neginf=-1e6)

    found = minimize(lambda point: -loglik(point), np.full(7, 0.1), bounds=np.outer(bounds, [-1, 1]), tol=1e-12)
    if (abs(found.x) < 0.95 * bounds).all() and np.linalg.eigvalsh(-hessian(loglik, found.x))[0] > 0.5:
        return -found.fun * table.weights.min()
    return None


def check(seed, method, times=1):
    table = HardTable(seed, times)
    fit = torchprobit.fit(table.formula, table.frame, weights="w", **METHODS[method])
    point, unit = fit.params.to_numpy(), min(1, table.weights.min())
    height = table.loglik(point)
    assert abs(fit.llf - height) < 4 * fit.llf_mc_se + 1e-4 * unit
    assert fit.converged or fit.warnings
    if method == "exact":  # It is the highest point found, and nothing but the table's own faults stops it.
        assert "not_converged" not in [warning.kind for warning in fit.warnings]
        assert fit.llf >= max(row["loglik"] for row in fit.history) - 1e-6 * unit
    if fit.converged:
        covariance = fit.cov_params().to_numpy() * unit
        se = np.sqrt(covariance.diagonal())
        # Along a row of the covariance, the slope is that parameter's distance from the maximum.
        for row in 1e-3 * covariance / se[:, None]:
            up, down = ((table.loglik(point + sign * row) - height) / unit for sign in (1, -1))
            assert abs(up - down) / 2e-3 < (
                1e-3 if method == "exact" else 0.15 + 4 * fit.mc_error * (method == "particles")
            )
            assert method != "exact" or (up + down) / 1e-6 == pytest.approx(-1, abs=0.05)
    return fit


@pytest.mark.slow
@pytest.mark.parametrize(("method", "count"), [("exact", 40), ("particles", 12), ("cut_short", 12), ("em", 12)])
def test_the_loglik_is_true_and_convergence_is_never_claimed_falsely(method, count):
    fits = [check(seed, method) for seed in range(count)]
    assert method != "exact" or {"separation", "boundary"} <= {each.kind for fit in fits for each in fit.warnings}
    assert method != "exact" or any(fit.converged for fit in fits)


@pytest.mark.slow
def test_a_plain_maximum_is_found_and_called_converged():
    tables = {seed: HardTable(seed, times=6) for seed in range(90)}
    heights = {seed: plain_maximum(table) for seed, table in tables.items() if table.p == 2}
    heights = {seed: height for seed, height in heights.items() if height is not None}
    assert len(heights) >= 5
    for (seed, height), method in product(heights.items(), ["exact", "particles"]):
        fit = check(seed, method, times=6)
        assert (fit.converged, fit.warnings) == (True, [])
        assert fit.llf > height - 4 * fit.llf_mc_se - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_weak_prior_gives_an_interior_maximum(seed):
    table = HardTable(seed)
    fit = torchprobit.fit(table.formula, table.frame, prior="weak")
    assert (fit.converged, fit.warnings, fit.bse.isna().sum()) == (True, [], 0)
    table.weights = np.ones(len(table.y))
    assert fit.llf == pytest.approx(table.loglik(fit.params.to_numpy()), abs=1e-4)


def test_noise_does_not_make_a_boundary_of_a_maximum_close_to_it():
    """The least eigenvalue at this table's maximum is 0.014. With few particles the steps stall well short of it."""
    one, other = (
        torchprobit.fit("y ~ x1 + x2 + x3 + x4 + x5 + x6", simulated(), id="id", occasion="t", seed=seed)
        for seed in (0, 1)
    )
    assert (one.converged, other.converged) == (True, True)
    assert (abs(one.params - other.params) < 4 * np.hypot(one.mc_error, other.mc_error) * one.bse).all()
