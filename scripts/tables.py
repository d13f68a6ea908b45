"""Simulated tables for the benchmarks, as the arguments of `fit`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from torchprobit.data import simulated


def simulate(
    n: int, p: int, k: int, seed: int = 0, cuts: tuple[float, ...] = (0,)
) -> tuple[str, pd.DataFrame, np.ndarray]:
    """A formula, a wide table with k coefficients for each outcome and two latent factors, and the true parameters."""
    model, rng = np.random.default_rng(0), np.random.default_rng([seed, 1])
    beta, loadings = model.uniform(-0.5, 0.5, (p, k)), model.uniform(-0.6, 0.6, (p, 2))
    sigma = loadings @ loadings.T
    np.fill_diagonal(sigma, 1)
    x = rng.standard_normal((n, k - 1))
    z = beta[:, 0] + x @ beta[:, 1:].T + rng.standard_normal((n, p)) @ np.linalg.cholesky(sigma).T
    outcomes, covariates = pd.DataFrame(np.searchsorted(cuts, z)).add_prefix("y"), pd.DataFrame(x).add_prefix("x")
    formula = f"{' + '.join(outcomes)} ~ {' + '.join(['1', *covariates])}"
    return formula, outcomes.join(covariates), np.concatenate([beta.ravel(), sigma[np.triu_indices(p, 1)]])


def species(n: int, p: int, k: int, q: int, seed: int = 0) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """A model with q factors, and its true coefficients `[p, k]` and loadings `[p, q]`."""
    model, rng = np.random.default_rng(0), np.random.default_rng([seed, 1])
    beta, slopes = model.uniform(-0.5, 0.5, (p, k)), model.normal(size=(p, q)) * 0.9 / q**0.5
    own, x = (1 + (slopes**2).sum(1)) ** -0.5, rng.standard_normal((n, k - 1))
    z = beta[:, 0] + x @ beta[:, 1:].T + (rng.standard_normal((n, q)) @ slopes.T + rng.standard_normal((n, p))) * own
    outcomes, covariates = pd.DataFrame((z > 0) * 1).add_prefix("y"), pd.DataFrame(x).add_prefix("x")
    table = {
        "formula": f"{' + '.join(outcomes)} ~ {' + '.join(['1', *covariates])}",
        "frame": outcomes.join(covariates),
    }
    return table | {"covariance": "factor", "factors": q}, beta, slopes * own[:, None]


def wide(n: int = 2000, p: int = 6, k: int = 4) -> dict[str, Any]:
    formula, frame, _ = simulate(n, p, k)
    return {"formula": formula, "frame": frame}


def long() -> dict[str, Any]:
    """The paper's 1,000 x 8. At seed 0 the maximum is so nearly singular that pedmod does not reach it."""
    return {"formula": "y ~ x1 + x2 + x3 + x4 + x5 + x6", "frame": simulated(seed=1), "id": "id", "occasion": "t"}


def levels(n: int, k: int) -> dict[str, Any]:
    """Two outcomes, with a slope and a factor of k levels."""
    rng = np.random.default_rng(0)
    level, x, effects = rng.integers(k, size=n), rng.normal(size=n), 0.3 * rng.normal(size=(k, 2))
    latent = effects[level] + 0.5 * x[:, None] + 0.4**0.5 * rng.normal(size=(n, 1)) + 0.6**0.5 * rng.normal(size=(n, 2))
    return {"formula": "y* ~ x + C(level)", "frame": pd.DataFrame(latent > 0).add_prefix("y").assign(x=x, level=level)}


def sparse(n: int, p: int, prevalence: float, seed: int) -> dict[str, Any]:
    """Each outcome has a slope of 0.5 on x, and each pair a correlation of 0.5."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 1))
    latent = ndtri(prevalence) * 1.25**0.5 + 0.5 * x + (rng.normal(size=(n, 1)) + rng.normal(size=(n, p))) * 0.5**0.5
    return {"formula": "y* ~ x", "frame": pd.DataFrame(latent > 0).add_prefix("y").assign(x=x)}


def groups(n: int, p: int) -> dict[str, Any]:
    """n groups of p members, with a correlation of 0.3."""
    rng, ids = np.random.default_rng(0), np.arange(n).repeat(p)
    noise = 0.3**0.5 * rng.normal(size=n)[ids] + 0.7**0.5 * rng.normal(size=n * p)
    return _one_outcome(pd.DataFrame({"id": ids}), noise, rng) | {"covariance": "exchangeable"}


def series(n: int, p: int) -> dict[str, Any]:
    """n series of p occasions, with a correlation of 0.7 between neighbours."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(n, p))
    for t in range(1, p):
        noise[:, t] = 0.7 * noise[:, t - 1] + 0.51**0.5 * noise[:, t]
    frame = pd.DataFrame({"id": np.arange(n).repeat(p), "t": np.tile(np.arange(p), n)})
    return _one_outcome(frame, noise.ravel(), rng) | {"occasion": "t", "covariance": "ar1"}


def _one_outcome(frame: pd.DataFrame, noise: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    x = rng.normal(size=len(frame))
    return {"formula": "y ~ x", "frame": frame.assign(x=x, y=0.2 + 0.6 * x + noise > 0), "id": "id"}


def items() -> dict[str, Any]:
    """2,800 answers to 25 items with six categories."""
    formula, frame, _ = simulate(2800, 25, 3, cuts=(-1.3, -0.6, 0, 0.6, 1.3))
    return {"formula": formula, "frame": frame, "response": "ordinal"}


def choices(n: int = 4654, m: int = 6) -> dict[str, Any]:
    """n choosers among m alternatives with four attributes."""
    rng = np.random.default_rng(0)
    x, loadings = rng.normal(size=(n, m, 4)), rng.uniform(-0.6, 0.6, (m, 2))
    noise = rng.normal(size=(n, 2)) @ loadings.T + rng.normal(size=(n, m))
    utility = x @ [-0.8, 0.5, 0.3, -0.2] + noise + rng.uniform(-0.4, 0.4, m)
    chosen = (utility == utility.max(1, keepdims=True)).ravel()
    frame = pd.DataFrame(x.reshape(-1, 4)).add_prefix("x")
    frame = frame.assign(id=np.arange(n).repeat(m), mode=np.tile(np.arange(m), n), y=chosen)
    layout = {"id": "id", "occasion": "mode", "response": "multinomial"}
    return {"formula": "y ~ x0 + x1 + x2 + x3", "frame": frame, **layout}
